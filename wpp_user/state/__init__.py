"""A module for each kind of kernel state: its record, its capture and its recreation."""
