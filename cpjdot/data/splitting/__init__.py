"""Dividing the target into the rows that train, calibrate and test."""
