"""Reading a table's cells from any file format, before any column has a meaning."""
