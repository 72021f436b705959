"""Cuts a QEMU guest's power many times, on a disk that loses unflushed writes, and checks every restore.

    python -m bench.power_cuts --cuts 200
    python -m bench.power_cuts --cuts 200 --scenario files

memory: a busy job is saved again and again. Each restore must give one whole generation, no older than
        the last acknowledged save.
files:  an ordinary user's job keeps changing its files, and is resumed with --changed-files rewind.
        After every ten cuts it ends, and its files must be those of a run without wpp.

It stops at the first failure, and keeps the disk. Otherwise it prints a summary as JSON, also if interrupted.
Run scripts/test once first, for QEMU.
"""

import argparse
import json
import signal
import sys
import time
from collections import Counter
from contextlib import redirect_stdout

from tests.guest.cuts import cut_repeatedly
from tests.guest.image import Image
from tests.guest.machine import Guest
from tests.guest.rewinds import cut_and_rewind

SCENARIOS = {"memory": cut_repeatedly, "files": cut_and_rewind}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scenario", choices=SCENARIOS, default="memory", help="(default: %(default)s)")
    parser.add_argument("--cuts", type=int, default=200, help="how many (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=1, help="for the moments (default: %(default)s)")
    arguments = parser.parse_args()

    start = time.monotonic()
    cuts = []
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with redirect_stdout(sys.stderr), Image() as image, Guest(image, arguments.seed) as guest:
        try:
            for cut in SCENARIOS[arguments.scenario](guest, arguments.cuts, arguments.seed):
                cuts.append(cut)
                print(f"{len(cuts)}/{arguments.cuts}: {cut}")
        except (AssertionError, TimeoutError):
            print(f"The disk and the console's log are kept in {guest.keep()}")
            raise
        except KeyboardInterrupt:
            print("Interrupted")
    summary = {
        "scenario": arguments.scenario,
        "seed": arguments.seed,
        "cuts_survived": len(cuts),
        "cuts_that_lost_writes": sum(cut.sectors_lost > 0 for cut in cuts),
        "cuts_during_a_save": sum(cut.stage == "save" for cut in cuts),
        "cuts_during_a_restore": sum(cut.stage == "restore" for cut in cuts),
        "cuts_by_moment_of_a_flush": Counter(cut.moment for cut in cuts),
        "cuts_by_kernel": Counter(cut.kernel for cut in cuts),
        "seconds": round(time.monotonic() - start),
    }
    print(json.dumps(summary, indent=2))
    sys.exit(0 if len(cuts) == arguments.cuts else 130)


if __name__ == "__main__":
    main()
