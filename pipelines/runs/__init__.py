"""One run, from checked data to a finished folder."""
