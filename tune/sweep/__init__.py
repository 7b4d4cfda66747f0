"""One search: its folder, its trials, its conclusion and its report."""
