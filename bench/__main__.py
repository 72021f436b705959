"""Measures wpp against its targets. docs/benchmarks.md has the method."""

import argparse
import datetime
import os
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

from bench import machine, results, tables
from bench.experiments import EXPERIMENTS
from bench.results import Experiment, Results
from bench.run import BenchError, Run
from bench.sizes import FULL, QUICK, TOY, Sizes
from wpp_user.errors import WppError

_TOOLS = {"redis-server": "redis-server", "redis-benchmark": "redis-tools", "7z": "p7zip-full", "cc": "gcc"}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description=__doc__,
        epilog="experiments:\n"
        + "".join(f"  {name:11} {each.__doc__}\n" for name, each in EXPERIMENTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--quick", dest="sizes", action="store_const", const=QUICK, default=FULL, help="a tenth of the size")
    add("--toy", dest="sizes", action="store_const", const=TOY, help="only show that the experiments run")
    add("--only", nargs="+", choices=EXPERIMENTS, metavar="NAME", help="keep the other results in the file")
    add("--repeats", type=int, metavar="N", help="instead of each experiment's own number")
    add("--criu", type=Path, metavar="PATH", help="compare with this CRIU (needs root)")
    add("--unchecked", action="store_true", help="for tuning: skip digests, and restores that are not timed")
    add("--directory", type=Path, default=Path("/var/tmp"), help="on the disk to measure (%(default)s)")
    add("--output", type=Path, default=results.DEFAULT, help="the results file (%(default)s)")
    given = parser.parse_args()

    if given.repeats is not None and given.repeats < 1:
        parser.error("--repeats must be at least 1")
    if not given.directory.is_dir() or not os.access(given.directory, os.W_OK):
        parser.error(f"{given.directory} is not a directory that you can write to")
    if given.criu:
        if not (found := shutil.which(given.criu)):
            parser.error(f"{given.criu} is not a program")
        given.criu = Path(found).absolute()
    if missing := [package for tool, package in _TOOLS.items() if not shutil.which(tool)]:
        parser.error(f"install these packages first: {' '.join(missing)}")
    return given


def _command(given: argparse.Namespace) -> str:
    """Results are published, so paths are left out."""
    words = [
        "python -m bench",
        given.sizes is not FULL and f"--{given.sizes.name}",
        given.only and f"--only {' '.join(given.only)}",
        given.repeats and f"--repeats {given.repeats}",
        given.criu and "--criu PATH",
        given.unchecked and "--unchecked",
    ]
    return " ".join(word for word in words if word)


def _measure(name: str, given: argparse.Namespace, sizes: Sizes, repeats: int) -> Experiment:
    directory = given.directory.resolve()
    experiment = Experiment(
        command=_command(given),
        date=datetime.date.today().isoformat(),
        machine=machine.describe(directory, given.criu),
        preset=sizes.name,
        repeats=repeats,
        checked=not given.unchecked,
    )
    began = time.monotonic()
    with tempfile.TemporaryDirectory(prefix="wpp-bench-", dir=directory) as scratch:
        EXPERIMENTS[name].measure(Run(sizes, Path(scratch), given.criu, experiment))
    experiment.seconds = round(time.monotonic() - began, 1)
    return experiment


def _warm_up_and_measure(name: str, given: argparse.Namespace) -> Experiment:
    if given.sizes is TOY:
        return _measure(name, given, TOY, given.repeats or 1)
    _measure(name, given, TOY, 1)
    return _measure(name, given, given.sizes, given.repeats or EXPERIMENTS[name].REPEATS)


def main() -> int:
    given = _arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that it cleans up.
    kept = results.load(given.output).experiments if given.only and given.output.exists() else {}
    measured = Results()
    names = list(dict.fromkeys(given.only or EXPERIMENTS))
    for name in names:
        print(f"{name}: {EXPERIMENTS[name].__doc__}", flush=True)
        try:
            kept[name] = measured.experiments[name] = experiment = _warm_up_and_measure(name, given)
        except (BenchError, WppError, OSError) as error:
            print(f"bench: {name} failed: {error}\n", file=sys.stderr)
            continue
        print(f"\n{tables.series(experiment)}\n{tables.phases(experiment)}({experiment.seconds} s)\n")
        whole = Results(experiments={each: kept[each] for each in EXPERIMENTS if each in kept})
        whole.targets = tables.verdicts(whole)
        results.save(whole, given.output)
    if measured.experiments:
        print(f"{tables.targets(tables.verdicts(measured))}\nThe results are in {given.output}.")
    return int(len(measured.experiments) < len(names))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
