"""One module per job, and the services they share: MLflow, Ray start-up and reports."""
