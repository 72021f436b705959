"""An experiment is a module with `REPEATS`, `measure(run)` and `targets(figures)`."""

from types import ModuleType

from bench.experiments import (
    drained,
    full,
    idle,
    loaded,
    mapping,
    memory,
    neighbour,
    pause,
    scale,
    sparse,
    startup,
    storm,
    throughput,
    undo,
    undo_pause,
)

_IN_ORDER = (
    *(drained, full, scale, loaded, pause),
    *(throughput, mapping, storm, neighbour, startup),
    *(memory, idle, sparse),
    *(undo, undo_pause),
)
EXPERIMENTS: dict[str, ModuleType] = {module.__name__.rpartition(".")[2]: module for module in _IN_ORDER}
