"""The command that compares methods. Its work is done in `tune.comparison`."""
