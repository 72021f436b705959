"""Saving Redis with nothing written ahead, and a cold restore: wpp, CRIU, Redis itself and the bare disk."""

import time

from bench import disk, machine
from bench.criu import Criu
from bench.figures import Figures
from bench.job import NATIVE
from bench.results import Verdict
from bench.run import Run
from bench.server import serving

REPEATS = 5


def _wpp(run: Run) -> None:
    with serving(run, options=["--no-drain"]) as server:
        server.wait_until_ready_to_save()
        machine.warm_memory(server.bytes)
        save = server.job.persist_by_signal()
        run.record("wpp save", save.seconds, phases=save.phases)
        run.record("wpp restore", server.restore())
        run.describe(saved_bytes=save.stored_bytes)


def _criu(run: Run) -> None:
    assert run.criu
    with serving(run, NATIVE) as server:
        criu = Criu(run.criu, server)
        run.record("CRIU save", criu.dump())
        run.record("CRIU restore", criu.restore())


def _redis(run: Run) -> None:
    with serving(run, NATIVE) as server:
        job = server.job
        machine.warm_memory(server.bytes)
        began = time.perf_counter()
        server.call("SAVE")
        run.record("Redis save", time.perf_counter() - began)
        job.process.kill()
        job.process.wait()
        seconds = server.time_to_first_reply(job.data, lambda: job.launch(server.command, NATIVE))
        server.check(same_process=False)
        run.record("Redis restore", seconds)


def _disk(run: Run) -> None:
    writing, reading = disk.copy(run.directory / "copy", run.results.parameters["saved_bytes"])
    run.record("disk save", writing)
    run.record("disk restore", reading)


def measure(run: Run) -> None:
    run.describe(keys=run.sizes.keys)
    # wpp has the first turn, which tells the disk how much to copy.
    for turn in run.turns([_wpp, *([_criu] if run.criu else []), _redis, _disk]):
        turn(run)


def targets(of: Figures) -> list[Verdict]:
    save, restore = of["wpp save"], of["wpp restore"]
    return [
        of.verdict("Full save: faster than CRIU", of["CRIU save"] / save, "times", "≥", 2.5),
        of.verdict("Full save: faster than Redis's SAVE", of["Redis save"] / save, "times"),
        of.verdict("Full save: time against the bare disk", save / of["disk save"], "times"),
        of.verdict("Cold restore: faster than CRIU", of["CRIU restore"] / restore, "times", "≥", 1.3),
        of.verdict("Cold restore: faster than Redis's load", of["Redis restore"] / restore, "times"),
        of.verdict("Cold restore: time against the bare disk", restore / of["disk restore"], "times"),
    ]
