"""What a save needs to know from the supervisor."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

from wpp_user.linux.namespaces import Init
from wpp_user.options import Options
from wpp_user.state.context import Job
from wpp_user.state.origin import Origin
from wpp_user.tracking.spaces import Spaces


class Subject(NamedTuple):
    job: Job
    init: Init
    spaces: Spaces
    origin: Origin
    options: Options
    # Takes in what the tracer and init have reported, so that the region tables and `origin` are current.
    catch_up: Callable[[], None]
    # The signals that are asking for a save. Looking also keeps the job's own copies from being delivered.
    triggers: Callable[[], Collection[int]]
    suspended: Callable[[], bool]  # Whether the terminal has stopped the job.
