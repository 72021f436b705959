"""What an experiment is given."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from bench.results import Experiment, Phases, Series
from bench.sizes import Sizes

T = TypeVar("T")


class BenchError(Exception):
    """A contestant failed, or what it did is not what was to be measured."""


@dataclass
class Run:
    sizes: Sizes
    directory: Path
    criu: Path | None
    results: Experiment

    def turns(self, contestants: Sequence[T]) -> Iterator[T]:
        """Each contestant once a repeat. Who goes first rotates, so that none always follows another."""
        for repeat in range(self.results.repeats):
            first = repeat % len(contestants)
            yield from [*contestants[first:], *contestants[:first]]

    def describe(self, **parameters: object) -> None:
        self.results.parameters.update(parameters)

    def record(self, name: str, value: float, unit: str = "s", phases: Phases | None = None) -> None:
        series = self.results.series.setdefault(name, Series(unit))
        series.add(value)
        if phases:
            series.phases.append(phases)
