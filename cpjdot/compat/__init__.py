"""What exists only so that the files of earlier releases keep working.

Each module upgrades plain stored values as they are read, so other code knows one form of them.
"""
