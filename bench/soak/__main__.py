"""Snapshots real programs every few tens of milliseconds on a loaded machine, then restores every generation
and runs it to its end. Each must give the output and the files of a run without wpp.

    python -m bench.soak --generations 5000

It prints a summary as JSON, and ends with 1 if anything failed. A round that failed keeps its directory,
and the summary has the command to repeat. Run scripts/test once first, for the programs.
"""

import argparse
import itertools
import json
import os
import random
import resource
import shutil
import signal
import socket
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from bench.run import BenchError
from bench.soak.rounds import ACCOUNTS, Failure, Plan, Result, Round, Setup
from bench.soak.workloads import WORKLOADS, install
from tests.support import BIN

_OPTIONS = [[], [], [], ["--budget", "20ms"], ["--no-drain"], ["--backend", "mmap"]]
_SAMPLE = ["--track", "sample"]
_MOST_EMPTY_ROUNDS = 20


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m bench.soak", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--generations", metavar="N", type=int, default=5000, help="restore at least N (default: 5000)")
    add("--rounds", metavar="N", type=int, help="stop after N rounds, however few generations they had")
    add("--sample", metavar="N", type=int, help="restore at most N generations of a run, evenly spaced")
    add("--seed", type=int, default=1, help="for the order, the intervals and the options (default: 1)")
    add("--only", metavar="NAME", nargs="+", choices=WORKLOADS, help=f"of {', '.join(WORKLOADS)}")
    add("--load", metavar="N", type=int, default=1, help="processes that compute and write (default: 1)")
    add("--commands", metavar="DIR", type=Path, default=BIN, help="where another wpp-run is installed")
    add("--directory", metavar="DIR", type=Path, default="/var/tmp", help="for stores (default: /var/tmp)")
    given = parser.parse_args()
    if any(count is not None and count < 1 for count in [given.generations, given.rounds, given.sample]):
        parser.error("--generations, --rounds and --sample must be at least 1")
    if not os.access(given.commands / "wpp-run", os.X_OK):
        parser.error(f"there is no wpp-run in {given.commands}")
    if not os.access(given.directory, os.W_OK):
        parser.error(f"cannot write to {given.directory}")
    return given


def _plans(names: list[str], chance: random.Random) -> Iterator[Plan]:
    """Every workload in turn. Each changes its account from one turn to the next."""
    accounts = list(ACCOUNTS) if os.geteuid() == 0 else ["user"]
    first = {name: chance.randrange(len(accounts)) for name in names}
    for turn in itertools.count():
        for name in chance.sample(names, len(names)):
            # Without interception there is no record of what the job did to its files.
            options = chance.choice(_OPTIONS if WORKLOADS[name].writes_files else [*_OPTIONS, _SAMPLE])
            account = accounts[(first[name] + turn) % len(accounts)]
            yield Plan(name, account, chance.randrange(10, 50), options, again=chance.random() < 0.3)


def _unused_port() -> int:
    """One below those that the kernel hands out, so that no connection takes it while the job is down."""
    while True:
        port = random.randrange(20000, 30000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def _soak(given: argparse.Namespace, directory: Path) -> Iterator[Round]:
    names = list(dict.fromkeys(given.only or WORKLOADS))
    setup = Setup(given.commands.absolute(), directory / "programs", _unused_port(), given.load, given.sample)
    install([WORKLOADS[name] for name in names], setup.programs)
    expected: dict[tuple[str, str], Result] = {}
    generations = empty_rounds = 0
    plans = itertools.islice(_plans(names, random.Random(given.seed)), given.rounds)
    for number, plan in enumerate(plans, 1):
        key = plan.workload, plan.account
        if key not in expected:
            undisturbed = Round(setup, plan, directory / "undisturbed")
            expected[key] = undisturbed.run_undisturbed()
            undisturbed.remove()
        current = Round(setup, plan, directory / f"{number}-{plan.workload}")
        current.run(expected[key])
        generations += current.generations
        print(f"{generations}/{given.generations}: round {number}, {plan}", file=sys.stderr)
        for failure in current.failures:
            print(f"FAILED: {failure}", file=sys.stderr)
        if not current.failures:
            current.remove()
        yield current
        if generations >= given.generations:
            return
        empty_rounds = 0 if current.generations else empty_rounds + 1
        if empty_rounds == _MOST_EMPTY_ROUNDS:
            raise BenchError(f"{empty_rounds} rounds in a row made no generation")


def main() -> None:
    given = _parse()
    directory = Path(tempfile.mkdtemp(prefix="wpp-soak-", dir=given.directory.absolute()))
    directory.chmod(0o755)
    began = time.monotonic()
    by_workload: Counter[str] = Counter()
    by_account: Counter[str] = Counter()
    failures: list[Failure] = []
    status = 0
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        for done in _soak(given, directory):
            by_workload[done.plan.workload] += done.generations
            by_account[done.plan.account] += done.generations
            failures += done.failures
    except BenchError as error:
        print(f"bench.soak: {error}", file=sys.stderr)
        status = 1
    except KeyboardInterrupt:
        status = 130
    if not failures:
        shutil.rmtree(directory)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    summary = {
        "seed": given.seed,
        "generations": by_workload.total(),
        "generations_failed": sum(failure.generation is not None for failure in failures),
        "generations_by_workload": by_workload,
        "generations_by_account": by_account,
        "seconds": round(time.monotonic() - began),
        "processor_seconds": round(used.ru_utime + used.ru_stime),
        "failures": list(map(asdict, failures)),
    }
    print(json.dumps(summary, indent=2))
    sys.exit(status or bool(failures))


if __name__ == "__main__":
    main()
