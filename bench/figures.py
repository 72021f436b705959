"""Turns an experiment's samples into verdicts."""

import math
import operator
import statistics

from bench.results import Experiment, Verdict

_RELATIONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt}


class Figures:
    def __init__(self, name: str, experiment: Experiment) -> None:
        self._name = name
        self.series, self.parameters = experiment.series, experiment.parameters

    def __getitem__(self, name: str) -> float:
        """The median. It is NaN for a contestant that did not run, and so is any ratio with it."""
        return self.series[name].median if name in self.series else math.nan

    def ratio(self, name: str, other: str) -> float:
        """The median over the repeats, whose samples lie close in time. A machine's speed may drift."""
        pairs = zip(self.series[name].samples, self.series[other].samples, strict=True)
        return statistics.median(sample / its_pair for sample, its_pair in pairs)

    def verdict(
        self, figure: str, measured: float, unit: str, relation: str = "", bound: float | None = None
    ) -> Verdict:
        if math.isnan(measured):
            return Verdict(self._name, figure, unit, None, relation, bound)
        met = None if bound is None else _RELATIONS[relation](measured, bound)
        return Verdict(self._name, figure, unit, measured, relation, bound, met)
