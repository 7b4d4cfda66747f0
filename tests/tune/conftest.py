from tests.pipelines.tracking.conftest import empty_database, store

__all__ = ["empty_database", "store"]
