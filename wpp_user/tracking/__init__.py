"""Keeps the firmware's region and page tables in step with the job's processes."""
