"""The hyperparameter search: an Optuna study whose trials run on Ray Tune."""
