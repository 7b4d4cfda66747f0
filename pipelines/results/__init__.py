"""Stored predictions, and the figures that are made from them."""
