"""Split conformal prediction: scores, calibration, their smooth forms, and metrics."""
