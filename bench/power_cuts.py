"""Cuts a QEMU guest's power during saves, many times, and checks every restore.

    python -m bench.power_cuts --cuts 200

It stops at the first restore that fails, mixes two generations or is older than the last
acknowledged save. Otherwise it prints a summary as JSON. Run scripts/test once first, for QEMU.
"""

import argparse
import json
import sys
import time
from collections import Counter
from contextlib import redirect_stdout

from tests.guest.cuts import cut_repeatedly
from tests.guest.image import Image
from tests.guest.machine import Guest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cuts", type=int, default=200, help="how many (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=1, help="for the moments (default: %(default)s)")
    arguments = parser.parse_args()

    start = time.monotonic()
    cuts = []
    with redirect_stdout(sys.stderr), Image() as image, Guest(image) as guest:
        for cut in cut_repeatedly(guest, arguments.cuts, arguments.seed):
            cuts.append(cut)
            print(f"{len(cuts)}/{arguments.cuts}: {cut}")
    summary = {
        "seed": arguments.seed,
        "cuts_survived": len(cuts),
        "cuts_during_a_save": sum(cut.during_save for cut in cuts),
        "cuts_by_kernel": Counter(cut.kernel for cut in cuts),
        "seconds": round(time.monotonic() - start),
    }
    print(json.dumps(summary, indent=2))


if __name__ == "__main__":
    main()
