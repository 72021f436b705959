"""Saving: freeze, capture, flush, commit."""
