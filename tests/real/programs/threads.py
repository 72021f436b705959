"""Threads hand work to each other through queues, and each keeps a chain of hashes of what it saw."""

import hashlib
import os
import queue
import threading

import check

STAGES = 4
queues = [queue.Queue(3) for _ in range(STAGES + 1)]
chains = [hashlib.sha256() for _ in range(STAGES)]


def stage(number):
    identity = threading.get_native_id()
    while True:
        block = queues[number].get()
        chains[number].update(block)
        queues[number + 1].put(block if threading.get_native_id() == identity else b"")


for number in range(STAGES):
    threading.Thread(target=stage, args=(number,), daemon=True).start()
expected = hashlib.sha256()
for _ in check.steps():
    blocks = [os.urandom(300_000) for _ in range(12)]
    for block in blocks:
        queues[0].put(block)
        expected.update(block)
    assert [queues[-1].get() for _ in blocks] == blocks
assert {chain.digest() for chain in chains} == {expected.digest()}
check.passed()
