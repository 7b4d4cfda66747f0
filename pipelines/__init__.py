"""One module per job, and the services they share: MLflow, Ray start-up and reports."""

from pkgutil import extend_path

# A backbone may lie in a user's own package of this name, later on the import path.
__path__ = extend_path(__path__, __name__)
