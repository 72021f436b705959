"""What the build makes of native/: two cffi modules, the job's init and the restorer."""
