"""Crashes a PyTorch job with DataLoader workers, and compares its files with those of an undisturbed run.

It is one more case of tests/real/test_crashes.py, left out there because PyTorch is so large. It needs root.
"""

import argparse
import os
import random
import shlex

from tests.real.crashes import CRASHES, crash_and_compare
from tests.support import USER, Job


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.torch_crashes", description=__doc__)
    parser.add_argument("python", help="an interpreter that has torch, and that any user may run")
    parser.add_argument("--seed", type=int, default=0, help="for the moments of the crashes (%(default)s)")
    given = parser.parse_args()
    if os.geteuid() != 0:
        parser.error("run this as root, which can give the job a /tmp of its own")
    if not os.access(given.python, os.X_OK):
        parser.error(f"{given.python} is not a program")
    command = f"{shlex.quote(os.path.abspath(given.python))} ../batch/train.py"
    with Job(USER) as job, Job(USER) as plain:
        crash_and_compare(job, plain, random.Random(given.seed), command)
    print(f"After {CRASHES} crashes, the files are those of an undisturbed run.")


if __name__ == "__main__":
    main()
