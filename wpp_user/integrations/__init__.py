"""Hooks into systemd, Slurm and the daemons that watch a UPS."""
