"""Each program here works in numbered rounds, until ../go exists and it has done $ROUNDS of them."""

import itertools
import os
import time


def rounds():
    for number in itertools.count(1):
        yield number
        print("round", number, flush=True)
        if os.path.exists("../go") and number >= int(os.environ["ROUNDS"]):
            return
        if not os.path.exists("../go"):
            time.sleep(0.02)
