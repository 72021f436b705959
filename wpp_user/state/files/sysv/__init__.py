"""System V IPC: shared memory, semaphore sets and message queues."""
