"""Stores that releases have written. They never change, and every later release must open them."""
