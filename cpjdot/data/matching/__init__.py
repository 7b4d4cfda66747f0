"""Bringing several inputs to the same classes and the same columns."""
