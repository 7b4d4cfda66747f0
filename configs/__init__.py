"""YAML shipped with the package: tasks, search spaces and comparison grids."""
