"""One round of the soak: a run with snapshots, and then every generation of it, restored."""

import json
import math
import os
import shlex
import shutil
import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from bench.run import BenchError
from bench.soak.workloads import WORKLOADS
from tests.support import ROOT, USER
from tests.support.filetree import describe_tree

ACCOUNTS = {"root": ROOT, "user": USER}

# The status tells a right result from a wrong one even in a generation that has already printed it.
_CHECKED = 'result=$({}) || exit; echo "$result"; [ -z "$EXPECTED" ] || [ "$result" = "$EXPECTED" ]'
# Takes a processor, and leaves data for each save to flush. So the job runs on for long before the commit.
_LOAD = "while :; do dd if=/dev/zero of=load bs=1M count=4 conv=notrunc status=none; sleep 0.01; done"
_KEEP = 1000
_PATIENCE = 300


@dataclass(frozen=True)
class Setup:
    """What all rounds share."""

    commands: Path
    programs: Path
    port: int
    load: int
    sample: int | None  # The most generations to restore of one run.


@dataclass(frozen=True)
class Plan:
    workload: str
    account: str
    every_ms: int
    options: Sequence[str]
    again: bool  # Whether the oldest generation is snapshotted in its turn, as a restored job.


@dataclass(frozen=True)
class Result:
    output: str
    files: dict[str, str]


@dataclass
class Failure:
    generation: int | None  # None for a run that was being snapshotted.
    problem: str
    command: str
    stderr: str


@dataclass
class Round:
    setup: Setup
    plan: Plan
    directory: Path
    generations: int = 0
    failures: list[Failure] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._workload = WORKLOADS[self.plan.workload]
        self._account = ACCOUNTS[self.plan.account]
        self._script = ["sh", "-c", _CHECKED.format(self._workload.command)]
        self._work = self.directory / "work"
        self._environment = {
            "PATH": f"{self.setup.commands}:/usr/local/bin:/usr/bin:/bin",
            "LANG": "C.UTF-8",
            "HOME": str(self.directory / "home"),
            "TMPDIR": str(self.directory / "tmp"),
            "PROGRAMS": str(self.setup.programs),
            "PORT": str(self.setup.port),
            "WPP_STORE": str(self.directory / "store"),
            "WPP_CHECK": "1",
        }
        for path in [self.directory, self._work, self.directory / "home", self.directory / "tmp"]:
            path.mkdir()
            self._account.own(path)

    def run_undisturbed(self) -> Result:
        ended = self._command(self._script)
        if ended.returncode != 0 or ended.stderr or not ended.stdout.strip():
            raise BenchError(f"{self.plan.workload} fails without wpp ({ended.returncode}): {ended.stderr}")
        return Result(ended.stdout, describe_tree(self._work))

    def run(self, expected: Result) -> None:
        self._environment["EXPECTED"] = expected.output.rstrip("\n")
        every = ["--every", f"{self.plan.every_ms}ms"]
        start = ["wpp-run", "--quiet", "--keep", str(_KEEP), *every, *self.plan.options, *self._script]
        with self._loaded():
            self._check(start, None, expected)
        numbers = self._list_generations()
        self._restore_each(numbers, expected)
        if self.plan.again and numbers and not self.failures:
            with self._loaded():
                self._check([*self._restore(numbers[0]), *every], None, expected, may_have_printed=True)
            self._restore_each([new for new in self._list_generations() if new > numbers[-1]], expected)

    def remove(self) -> None:
        shutil.rmtree(self.directory)

    def _restore(self, number: int) -> list[str]:
        rewind = ["--changed-files", "rewind"] if self._workload.writes_files else []
        return ["wpp-restore", "--quiet", "--generation", str(number), *rewind]

    def _restore_each(self, numbers: list[int], expected: Result) -> None:
        # Newest first: files that have gone back to one generation cannot go forward to a later one.
        printed = False
        step = math.ceil(len(numbers) / self.setup.sample) if self.setup.sample and numbers else 1
        for number in reversed(numbers[::step]):
            if self.failures and self._workload.writes_files:
                return  # Another rewind would destroy the evidence.
            argv = [*self._restore(number), "--every", "none"]
            printed |= self._check(argv, number, expected, may_have_printed=not printed)
            self.generations += 1

    def _check(
        self, argv: list[str], generation: int | None, expected: Result, *, may_have_printed: bool = False
    ) -> bool:
        """Runs the job to its end, and records what is wrong. Returns whether it printed anything."""
        ended = self._command(argv)
        files = describe_tree(self._work)
        complaints = [line for line in ended.stderr.splitlines() if "longer than the budget" not in line]
        if ended.returncode != 0:
            problem = f"ended with {ended.returncode}, and printed {ended.stdout!r}"
        elif ended.stdout != expected.output and (ended.stdout or not may_have_printed):
            problem = f"printed {ended.stdout!r} instead of {expected.output!r}"
        elif files != expected.files:
            problem = f"left other files: {sorted(files.items() ^ expected.files.items())}"
        elif "Traceback" in ended.stderr or (complaints and argv[0] == "wpp-run"):
            problem = "gave the right result, but complained"
        elif "cannot save" in ended.stderr or "self-check failed" in ended.stderr:
            problem = "gave the right result, but a save failed"
        else:
            return bool(ended.stdout)
        self.failures.append(Failure(generation, problem, self._as_typed(argv), ended.stderr[-2000:]))
        return bool(ended.stdout)

    def _list_generations(self) -> list[int]:
        argv = ["wpp", "inspect", "--json"]
        ended = self._command(argv)
        if ended.returncode == 0:
            return [generation["number"] for generation in json.loads(ended.stdout)["generations"]]
        if "no save" not in ended.stderr:  # The job may end before its first snapshot.
            self.failures.append(Failure(None, "cannot be inspected", self._as_typed(argv), ended.stderr))
        return []

    def _command(self, argv: list[str]) -> "subprocess.CompletedProcess[str]":
        with subprocess.Popen(
            argv,
            cwd=self._work,
            env=self._environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            errors="backslashreplace",
            **self._account.popen_options,
        ) as process:
            try:
                stdout, stderr = process.communicate(timeout=_PATIENCE)
            except subprocess.TimeoutExpired:
                stdout, stderr = "", f"It was killed after {_PATIENCE} s."
            finally:
                process.kill()
        return subprocess.CompletedProcess(argv, process.returncode, stdout, stderr)

    def _as_typed(self, argv: list[str]) -> str:
        variables = [f"{name}={value}" for name, value in self._environment.items()]
        account = [f"--reuid={self._account.uid}", f"--regid={self._account.gid}", "--clear-groups"]
        become = ["setpriv", *account] if self._account.popen_options else []
        return shlex.join([*become, "env", "-i", "-C", str(self._work), *variables, *argv])

    @contextmanager
    def _loaded(self) -> Iterator[None]:
        with ExitStack() as stack:
            for _ in range(self.setup.load):
                # A process group, but no session: the scheduler would give that a share of its own.
                load = subprocess.Popen(
                    ["setpriv", "--pdeathsig", "KILL", "sh", "-c", _LOAD],
                    cwd=self.directory.parent,
                    preexec_fn=os.setpgrp,
                )
                stack.enter_context(load)
                stack.callback(os.killpg, load.pid, signal.SIGKILL)
            yield
