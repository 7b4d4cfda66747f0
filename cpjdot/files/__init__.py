"""Atomic, versioned storage, and the reading of text, tensors, YAML and paths."""
