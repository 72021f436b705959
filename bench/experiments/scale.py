"""Persist and restore against the size of Redis."""

from contextlib import ExitStack

from bench import disk
from bench.figures import Figures
from bench.results import Verdict
from bench.run import BenchError, Run
from bench.server import Server, serving

REPEATS = 3


def _persist(run: Run, server: Server, kind: str) -> int:
    server.wait_until_ready_to_save()
    save = server.job.persist_by_signal()
    run.record(f"{kind} {server.keys}", save.seconds, phases=save.phases)
    return save.written_bytes


def _restore(run: Run, server: Server, *options: str) -> None:
    # Nothing rewrites the largest server's data, so one digest at the end vouches for all its restores.
    run.record(f"restore {server.keys}", server.restore(options, digest=server.keys <= run.sizes.keys))


def measure(run: Run) -> None:
    run.describe(keys=run.sizes.scale_keys)
    with ExitStack() as scope:
        servers = [
            scope.enter_context(serving(run, options=["--keep", 1], keys=keys))
            for keys in run.sizes.scale_keys
        ]
        for turn, server in enumerate(run.turns(servers)):
            _persist(run, server, "drained")
            is_last = turn // len(servers) == run.results.repeats - 1
            _restore(run, server, *(["--no-drain"] if is_last else []))
        for server in run.turns(servers):
            server.job.trigger("reset")
            if (written := _persist(run, server, "full")) < server.bytes:
                raise BenchError("a save that was to be full shares pages with the one before")
            # While the server is down, there is memory for this.
            run.record(f"disk {server.keys}", disk.copy(run.directory / "copy", written)[0])
            _restore(run, server)
        servers[-1].check()


def targets(of: Figures) -> list[Verdict]:
    small, large = of.parameters["keys"][-2:]
    return [
        of.verdict(
            f"Ten times the memory: {what}",
            of[f"{kind} {large}"] / of[f"{kind} {small}"],
            "times",
            "≤" if bound else "",
            bound,
        )
        for kind, what, bound in (
            ("drained", "drained save", 4),
            ("full", "full save", 12),
            ("disk", "the bare disk's writing", None),
            ("restore", "restore", 12),
        )
    ]
