"""The other end of Job.finish, as check.h is for C."""

import itertools
import os

NONCE = os.urandom(8).hex()


def steps():
    """Counts until the test lets the program finish."""
    print("ready", NONCE, flush=True)
    for step in itertools.count(1):
        yield step
        print("step", step, flush=True)
        if os.path.exists("go"):
            return


def passed():
    print("passed", NONCE, flush=True)
