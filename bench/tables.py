"""The results as Markdown tables, which also read well in a terminal."""

import statistics

from bench.experiments import EXPERIMENTS
from bench.figures import Figures
from bench.results import Experiment, Results, Verdict
from wpp_user.text import duration, size


def shown(value: float, unit: str) -> str:
    if unit == "s":
        return f"{value * 1e6:.3g} µs" if abs(value) < 0.0009995 else duration(value)
    if unit == "B":
        return size(value)
    if unit == "share":
        return f"{value * 100:.3g}%"
    if unit == "times":
        return f"{value:.{3 if value < 999 else 6}g}\N{MULTIPLICATION SIGN}"
    return f"{value:,.0f}/s" if unit == "1/s" else f"{value:,.0f} {unit}"


def _table(head: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(head, *rows, strict=True)]
    lines = [head, ["-" * width for width in widths], *rows]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def verdicts(results: Results) -> list[Verdict]:
    return [
        verdict
        for name, experiment in results.experiments.items()
        for verdict in EXPERIMENTS[name].targets(Figures(name, experiment))
    ]


def targets(found: list[Verdict]) -> str:
    rows = [
        [
            each.experiment,
            each.figure,
            "not run" if each.measured is None else shown(each.measured, each.unit),
            "" if each.bound is None else f"{each.relation} {shown(each.bound, each.unit)}",
            {True: "yes", False: "**no**", None: ""}[each.met],
        ]
        for each in found
    ]
    return _table(["experiment", "figure", "measured", "target", "met"], rows)


def series(experiment: Experiment) -> str:
    rows = [
        [
            name,
            *(shown(value, each.unit) for value in (each.median, each.low, each.high)),
            str(len(each.samples)),
        ]
        for name, each in sorted(experiment.series.items(), key=lambda item: _in_order(item[0]))
    ]
    return _table(["", "median", "lowest", "highest", "samples"], rows)


def _in_order(name: str) -> list[str]:
    return [word.zfill(20) if word.isdecimal() else word for word in name.lower().split()]


def phases(experiment: Experiment) -> str:
    """The median of each phase, as the saves recorded them."""
    saves = {name: each.phases for name, each in experiment.series.items() if each.phases}
    if not saves:
        return ""
    names = dict.fromkeys(phase for records in saves.values() for record in records for phase in record)
    rows = [
        [
            phase,
            *(
                f"{statistics.median(r.get(phase, 0) for r in records) * 1000:.2f}"
                for records in saves.values()
            ),
        ]
        for phase in names
    ]
    return _table(["phase, in ms", *saves], rows)


def conditions(results: Results) -> str:
    """A fact that is not the same for all experiments names those that it holds for."""
    facts: dict[str, dict[str, list[str]]] = {}
    for name, each in results.experiments.items():
        for fact, value in {**each.machine, "date": each.date, "command": f"`{each.command}`"}.items():
            facts.setdefault(fact, {}).setdefault(value, []).append(name)
    rows = [
        [fact, value if len(values) == 1 else f"{value} ({', '.join(names)})"]
        for fact, values in facts.items()
        for value, names in values.items()
    ]
    return _table(["", "measured with"], rows)
