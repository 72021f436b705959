"""Makes the plots and tables of benchmarks.md from a results file."""

import argparse
from pathlib import Path

from bench import results, tables
from bench.sizes import FULL

_DOCS = Path(__file__).resolve().parents[1] / "docs"
_PAGE = "benchmarks.md"
_BEGIN, _END = "<!-- Made by python -m bench.report -->\n", "<!-- End of what it makes -->\n"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.report", description=__doc__)
    parser.add_argument("results", nargs="?", type=Path, default=results.DEFAULT, help="(%(default)s)")
    parser.add_argument("--into", type=Path, default=_DOCS, help="a directory other than docs/")
    parser.add_argument("--format", choices=("svg", "png"), default="svg", help="of the plots (%(default)s)")
    given = parser.parse_args()
    try:
        from bench import plots
    except ModuleNotFoundError as error:
        parser.error(f"{error.name} is missing; run pip install -e '.[bench]'")

    found = results.load(given.results)
    unfit = [name for name, each in found.experiments.items() if each.preset != FULL.name or not each.checked]
    if unfit and given.into.resolve() == _DOCS:
        parser.error(
            f"docs/ takes only checked runs at full size. Run again, or use --into: {' '.join(unfit)}"
        )
    before, _, rest = (_DOCS / _PAGE).read_text().partition(_BEGIN)
    if _END not in rest:
        parser.error(f"docs/{_PAGE} needs the lines {_BEGIN.strip()} and {_END.strip()}")

    folder = given.into / "benchmarks"
    folder.mkdir(parents=True, exist_ok=True)
    found.targets = tables.verdicts(found)
    results.save(found, folder / "results.json")
    drawn = plots.draw(found, folder, given.format)
    parts = [
        tables.targets(found.targets),
        *(f"![{title}]({path.relative_to(given.into)})\n" for path, title in drawn.items()),
        tables.conditions(found),
        "Every sample, and the phases of every save, are in [results.json](benchmarks/results.json).\n",
    ]
    (given.into / _PAGE).write_text(before + "\n".join([_BEGIN, *parts, _END]) + rest.partition(_END)[2])
    print(f"Wrote {given.into / _PAGE} and {len(drawn)} plots.")


if __name__ == "__main__":
    main()
