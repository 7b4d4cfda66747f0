"""Self-contained HTML reports: `page` and `plots` hold the blocks, `evaluation` the sections."""
