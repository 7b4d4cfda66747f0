"""The `label` command: its sheet, and the page that fills it in."""
