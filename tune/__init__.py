"""The engine of searches and comparisons: Optuna proposes points, and Ray Tune runs the jobs.

space → strategy → study → jobs → scheduler → worker. `sweep` and `comparison` supply the jobs.
"""
