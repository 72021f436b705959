"""Snapshots real programs many times, and runs every generation to its end."""
