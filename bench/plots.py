"""The plots. They show medians; a line through one goes from the lowest to the highest sample."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from bench.experiments import mapping, throughput
from bench.figures import Figures
from bench.results import Results, Series
from bench.tables import shown
from wpp_user.text import size

_OURS, _OTHERS, _INK = "#1f6fb5", "#a0a6ad", "#24292f"
_STYLE: Any = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "font.size": 10,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "wpp",  # The same results give the same file.
}
_SECONDS = FuncFormatter(lambda value, _: f"{value:g} s" if value >= 1 else f"{value * 1000:g} ms")


def _spread(series: list[Series]) -> list[list[float]]:
    return [[each.median - each.low for each in series], [each.high - each.median for each in series]]


def _bars(axes: Axes, title: str, contestants: dict[str, Series | None]) -> None:
    bars = {label: each for label, each in contestants.items() if each}
    series = list(bars.values())
    colours = [_OURS if label.startswith("wpp") else _OTHERS for label in bars]
    drawn = axes.barh(
        list(bars), [each.median for each in series], 0.65, xerr=_spread(series), color=colours, ecolor=_INK
    )
    axes.bar_label(drawn, [shown(each.median, each.unit) for each in series], padding=5)
    axes.set(title=title, xticks=[], xlim=(0, 1.15 * max(each.high for each in series)))
    axes.spines["bottom"].set_visible(False)
    axes.tick_params(left=False)
    axes.invert_yaxis()


def _headline(axes: Axes, drained: Figures, full: Figures) -> None:
    contestants = {
        "wpp, quiet and drained": drained.series["SIGPWR"],
        "wpp, nothing written ahead": full.series["wpp save"],
        "CRIU": drained.series.get("CRIU"),
        "Redis's SAVE": full.series["Redis save"],
    }
    _bars(axes, f"Trigger to durable: Redis, {size(full.parameters['saved_bytes'])}", contestants)


def _restore(axes: Axes, full: Figures) -> None:
    labels = {"wpp": "wpp", "CRIU": "CRIU", "Redis": "Redis's load", "disk": "reading the bytes"}
    contestants = {label: full.series.get(f"{name} restore") for name, label in labels.items()}
    _bars(axes, f"Cold restore to first reply: Redis, {size(full.parameters['saved_bytes'])}", contestants)


def _scale(axes: Axes, of: Figures) -> None:
    keys = of.parameters["keys"]
    for kind, label in (("restore", "cold restore"), ("full", "full save"), ("drained", "drained save")):
        series = [of.series[f"{kind} {count}"] for count in keys]
        axes.errorbar(keys, [each.median for each in series], _spread(series), marker="o", label=label)
    axes.set(title="Time against size", xscale="log", yscale="log", xlabel="values of 1,000 bytes in Redis")
    axes.set_xticks(keys, [f"{count:,}" for count in keys])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set(major_formatter=_SECONDS, minor_formatter=NullFormatter())
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _loaded(axes: Axes, of: Figures) -> None:
    times = of.series["SIGPWR"].samples
    axes.bar(range(1, len(times) + 1), times, color=_OURS)
    axes.axhline(of.parameters["budget"], color=_INK, linestyle="--", label="budget")
    axes.set(title="Each trigger to durable, under SETs at full speed", xticks=[])
    axes.yaxis.set_major_formatter(_SECONDS)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _against_native(axes: Axes, title: str, sizes: list[int], ratios: dict[str, list[float]]) -> None:
    for label, values in ratios.items():
        axes.plot([size(each) for each in sizes], values, marker="o", label=label)
    axes.axhline(1, color=_OTHERS, linestyle="--", label="native")
    axes.set(title=title, ylim=(0, 1.15 * axes.get_ylim()[1]))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _throughput(axes: Axes, of: Figures) -> None:
    payloads = of.parameters["payloads"]
    ratios = {test: [throughput.share(of, test, each) for each in payloads] for test in throughput.TESTS}
    _against_native(axes, "Redis's throughput under wpp, by payload", payloads, ratios)


def _mapping(axes: Axes, of: Figures) -> None:
    lengths = of.parameters["bytes"]
    ratios = {"wpp": [mapping.slowdown(of, each) for each in lengths]}
    _against_native(axes, "Time to map, fill and unmap", lengths, ratios)


# Each with the experiments that it is made from.
_PLOTS: dict[str, tuple[Callable[..., None], list[str]]] = {
    "headline": (_headline, ["drained", "full"]),
    "restore": (_restore, ["full"]),
    "scale": (_scale, ["scale"]),
    "loaded": (_loaded, ["loaded"]),
    "throughput": (_throughput, ["throughput"]),
    "mapping": (_mapping, ["mapping"]),
}


def draw(results: Results, directory: Path, suffix: str) -> dict[Path, str]:
    """Draws all that the results allow. Returns the files and their titles."""
    drawn = {}
    for name, (plot, sources) in _PLOTS.items():
        if all(source in results.experiments for source in sources):
            with matplotlib.rc_context(_STYLE):
                figure = Figure((7, 2.4), layout="constrained")
                axes = figure.subplots()
                plot(axes, *(Figures(source, results.experiments[source]) for source in sources))
                path = directory / f"{name}.{suffix}"
                figure.savefig(path, metadata={"Date": None, "Creator": None})
            drawn[path] = axes.get_title("left")
    return drawn
