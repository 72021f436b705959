"""Descriptors that are about a process which has ended are made from one that ends at once."""

from __future__ import annotations

import re
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from wpp_user.linux.remote import Remote, RemoteError
from wpp_user.state.context import Restoring

# The directory of a process or thread, and the last ID in it.
TASK = re.compile(rb"/proc(?:/\d+/task)?/(\d+)(?=/|$)")


@contextmanager
def short_lived(restoring: Restoring, status: int = 0, id: int = 0) -> Iterator[tuple[int, int]]:
    """A child of init, with that `id` if it is to be had. Gives its inner and outer ID."""
    remote, what, made = restoring.init.remote, "stand in for a process that has ended", None
    remote.run()
    if id and restoring.job.isolated:
        with suppress(RemoteError):
            made = remote.clone_as(id, 0, signal.SIGCHLD, what=what)
    inner, outer = made or remote.clone("clone", signal.SIGCHLD, what=what)
    yield inner, outer
    Remote(outer, remote.gadget, remote.start, remote.size).end_with(status)
    remote.call("wait4", inner, 0, 0, 0)
