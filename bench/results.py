"""The results file."""

import statistics
from pathlib import Path
from typing import Any

import msgspec

DEFAULT = Path("build/bench.json")

Phases = dict[str, float]  # Of one save, in seconds, in order.


class Series(msgspec.Struct):
    """The samples of one figure, in the order they were taken."""

    unit: str
    median: float = 0.0
    low: float = 0.0
    high: float = 0.0
    samples: list[float] = []
    phases: list[Phases] = []  # One for each sample, if the samples are saves.

    def add(self, value: float) -> None:
        self.samples.append(value)
        self.median = statistics.median(self.samples)
        self.low, self.high = min(self.samples), max(self.samples)


class Experiment(msgspec.Struct):
    """Each has its own command and machine, since a file may be updated an experiment at a time."""

    command: str
    date: str
    machine: dict[str, str]
    preset: str
    repeats: int
    checked: bool
    seconds: float = 0.0
    parameters: dict[str, Any] = {}
    series: dict[str, Series] = {}


class Verdict(msgspec.Struct):
    """`measured` and `met` are None if a contestant did not run, and `bound` if the figure has no target."""

    experiment: str
    figure: str
    unit: str
    measured: float | None
    relation: str = ""
    bound: float | None = None
    met: bool | None = None


class Results(msgspec.Struct):
    targets: list[Verdict] = []
    experiments: dict[str, Experiment] = {}


def load(path: Path) -> Results:
    try:
        return msgspec.json.decode(path.read_bytes(), type=Results)
    except (OSError, msgspec.DecodeError) as error:
        raise SystemExit(f"bench: cannot read results from {path}: {error}") from None


def save(results: Results, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    partial.write_bytes(msgspec.json.format(msgspec.json.encode(results), indent=1) + b"\n")
    partial.replace(path)
