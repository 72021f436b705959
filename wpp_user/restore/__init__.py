"""Restoring: check, build the process tree, drive the restorer."""
