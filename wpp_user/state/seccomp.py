"""Tells whether a thread has a seccomp filter beyond wpp's and those that wpp itself runs under."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

from wpp_user.linux import procfs, ptrace
from wpp_user.state.context import Job, Process

_NONE, _STRICT = 0, 1
_CAP_SYS_ADMIN = 1 << 21


@cache
def _supervisor() -> procfs.Fields:
    return procfs.status("self")


def blockers(job: Job, process: Process, status: procfs.Fields) -> Iterator[str]:
    """Must be heeded before any call is injected: the filter could kill the thread for it."""
    mode = status.number("Seccomp")
    if mode == _NONE:
        return
    if mode == _STRICT or status.number("Seccomp_filters") > job.filters:
        yield f"{process} has a seccomp filter of its own"
    elif not status.get("Seccomp_filters"):
        yield from _without_a_count(job, process, status)


def _without_a_count(job: Job, process: Process, status: procfs.Fields) -> Iterator[str]:
    """Before Linux 5.9, and on RHEL 8, /proc says only that there is some filter."""
    supervisor = _supervisor()
    try:
        if (not job.filters and not supervisor.number("Seccomp")) or ptrace.has_filter(
            status.number("Pid"), job.filters
        ):
            yield f"{process} has a seccomp filter of its own"
        return
    except ProcessLookupError:
        return  # The thread is not held, so this is no save.
    except OSError:
        pass  # Only root may count, and only if it has no filter itself.
    # Installing a filter takes either no_new_privs or CAP_SYS_ADMIN.
    restricted = status.number("NoNewPrivs")
    if restricted and job.isolated and not supervisor.number("NoNewPrivs"):
        yield (
            f"{process} has set no_new_privs, so it may have a seccomp filter of its own, "
            "which this kernel does not show"
        )
    elif restricted or supervisor.number("CapPrm", 16) & _CAP_SYS_ADMIN:
        job.warn_once(
            "this kernel does not show whether the job has a seccomp filter of its own. "
            "If it has, it will be restored without that filter"
        )
