"""The storage device and the store on it. Nothing here knows what a process is."""
