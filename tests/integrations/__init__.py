"""Real events: signals, hooks, a UPS, systemd, Slurm and containers."""
