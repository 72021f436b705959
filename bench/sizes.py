"""How large and how long each experiment is."""

from dataclasses import dataclass, replace

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30


@dataclass(frozen=True)
class Sizes:
    """Times are in seconds."""

    name: str
    keys: int
    scale_keys: tuple[int, ...]  # The last is ten times the one before.
    settle: float  # For the supervisor to notice a change: longer than one of its rounds.
    pending: int  # What counts as drained: an idle server keeps changing a few pages.
    window: float  # Of a timed load.
    idle_window: float
    triggers: int  # Under load, in each repeat.
    payloads: tuple[int, ...]
    requests: int
    mappings: tuple[int, ...]
    held: int  # By the idle job.
    neighbour: int
    seven_zip: tuple[str, ...]


FULL = Sizes(
    name="full",
    keys=1_000_000,
    scale_keys=(10_000, 100_000, 1_000_000, 10_000_000),
    settle=1.2,
    pending=MIB,
    window=1.0,
    idle_window=5.0,
    triggers=4,
    payloads=(8, 128, 1024, 4096),
    requests=100_000,
    mappings=(MIB, 10 * MIB, 100 * MIB, 500 * MIB),
    held=GIB,
    neighbour=10 * GIB,
    seven_zip=("4", "-md22", "-mtic=31"),
)
QUICK = replace(
    FULL,
    name="quick",
    keys=100_000,
    scale_keys=(10_000, 100_000),
    idle_window=2.0,
    payloads=(8, 4096),
    requests=20_000,
    mappings=(MIB, 100 * MIB),
    held=100 * MIB,
    neighbour=GIB,
    seven_zip=("1", "-md22", "-mtic=29"),
)
# Warms up, and shows that an experiment runs. Its figures mean nothing.
TOY = Sizes(
    name="toy",
    keys=10_000,
    scale_keys=(1000, 10_000),
    settle=0.0,
    pending=GIB,
    window=0.1,
    idle_window=0.1,
    triggers=1,
    payloads=(8,),
    requests=600,
    mappings=(MIB,),
    held=10 * MIB,
    neighbour=10 * MIB,
    seven_zip=("1", "-md18", "-mtic=20"),
)
