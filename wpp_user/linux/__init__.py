"""Thin typed wrappers over the kernel. They raise OSError and know nothing of jobs or saves."""
