"""What the API tells about jobs, stores and the machine. The fields of each record are those of --json."""
