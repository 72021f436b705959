"""Generated arrangements of sockets and other descriptors, saved and compared with an undisturbed run."""
