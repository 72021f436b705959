"""wpp inspect"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator

from wpp_user.cli import arguments, choice, page, undo
from wpp_user.cli.page import Page
from wpp_user.reports.contents import Contents, Generation, Process
from wpp_user.text import counted, duration, size

EXAMPLES = """
wpp inspect
wpp inspect --name cache --generation 3 --verbose
"""

_MOST_ROWS = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_job(parser)
    arguments.add_generation(parser)
    parser.add_argument(
        "-v", "--verbose", action="store_true", help="list every thread, descriptor, region and changed file"
    )
    arguments.add_json(parser)


def _generation_row(each: Generation) -> tuple[str, ...]:
    if each.saved is None:
        return str(each.number), "damaged", "", "", ""
    when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(each.saved))
    took = duration(sum(each.phases.values())) if each.phases else "-"
    return (
        str(each.number),
        f"{when}, {page.ago(each.saved)}",
        size(each.stored_bytes),
        size(each.written_bytes),
        took,
    )


def _tree_rows(processes: list[Process]) -> Iterator[tuple[str, ...]]:
    children: dict[int, list[Process]] = {}
    for process in reversed(processes):
        children.setdefault(process.parent, []).append(process)
    pids = {process.pid for process in processes}
    stack = [(0, process) for process in reversed(processes) if process.parent not in pids]
    while stack:
        depth, process = stack.pop()
        stack += [(depth + 1, child) for child in children.get(process.pid, [])]
        yield (
            str(process.pid),
            str(len(process.threads)),
            size(sum(region.stored_bytes for region in process.regions)),
            "  " * depth + process.name + ("" if process.state == "running" else f" ({process.state})"),
        )


class _Report(Page):
    def __init__(self, verbose: bool) -> None:
        super().__init__()
        self._most = None if verbose else _MOST_ROWS

    def heading(self, text: str) -> None:
        self.line()
        self.line(text, page.HEADING)

    def rest(self, count: int, noun: str) -> None:
        if count:
            self.line(f"and {counted(count, 'more ' + noun)}; --verbose lists all", page.FAINT, indent=2)

    def phases(self, generation: Generation) -> None:
        if total := sum(generation.phases.values()):
            self.heading(f"Where the {duration(total)} of generation {generation.number} went")
            rows = ((name, duration(time), page.bar(time, total)) for name, time in generation.phases.items())
            self.table(rows, indent=2, right=[1])

    def process(self, process: Process) -> None:
        self.heading(f"{process.name} (PID {process.pid}): {process.executable} in {process.directory}")
        if len(process.threads) > 1:
            threads = process.threads[: self._most]
            self.table(((str(each.tid), each.name) for each in threads), ("TID", "THREAD"), 2, [0])
            self.rest(len(process.threads) - len(threads), "thread")
        descriptors = process.descriptors[: self._most]
        rows = [(str(each.number), each.kind, each.description) for each in descriptors]
        self.table(rows, ("FD", "KIND", "DESCRIPTOR"), 2, [0])
        self.rest(len(process.descriptors) - len(descriptors), "descriptor")
        regions = sorted(process.regions, key=lambda each: -each.stored_bytes)[: self._most]
        self.table(
            (
                (
                    f"{each.start:012x}",
                    each.permissions,
                    size(each.end - each.start),
                    size(each.stored_bytes),
                    each.name,
                )
                for each in sorted(regions, key=lambda each: each.start)
            ),
            ("ADDRESS", "MODE", "SIZE", "STORED", "REGION"),
            2,
            [2, 3],
        )
        self.rest(len(process.regions) - len(regions), "region")

    def files(self, contents: Contents) -> None:
        copies = sorted(
            (each for each in contents.files if each.stored_bytes), key=lambda each: -each.stored_bytes
        )
        if copies:
            self.heading("Copies of code, shared memory and deleted files")
            self.table(
                ((size(each.stored_bytes), each.name) for each in copies[: self._most]), indent=2, right=[0]
            )
            self.rest(len(copies) - len(copies[: self._most]), "file")


def run(given: argparse.Namespace) -> int:
    job = choice.saved_job(given.store, given.name)
    contents = job.inspect(given.generation)
    if given.json:
        page.print_record(contents)
        return 0
    report = _Report(given.verbose)
    report.line(f"{job}: {page.command_line(contents.command)}", page.HEADING)
    report.line()
    header = ("GENERATION", "SAVED", "SIZE", "NEW", "TOOK")
    report.table(map(_generation_row, contents.generations), header, right=[0, 2, 3, 4])
    undo.add_files(report, contents.undo, contents.set_aside, lists_all=given.verbose)
    report.phases(next(each for each in contents.generations if each.number == contents.generation))
    report.heading(
        f"Generation {contents.generation}, saved on {contents.host} under Linux {contents.kernel}"
    )
    report.table(_tree_rows(contents.processes), ("PID", "THREADS", "STORED", "PROCESS"), 2, range(3))
    for process in contents.processes:
        if process.threads:
            report.process(process)
    report.files(contents)
    report.show()
    return 0
