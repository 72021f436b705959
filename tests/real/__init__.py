"""Unmodified programs, saved in the middle of their work and restored twice."""
