"""Standard input that is a pipe or socket. Its writer is outside the job, and is not saved.

Input that is given to wpp-restore takes its place. Where none is, the job gets what was waiting at the save.
A job that reads something else than it would have without the save gets a warning, and no other job does.
"""

from __future__ import annotations

import mmap
import os
import select
import socket
import stat
from contextlib import suppress
from functools import partial

import msgspec

from wpp_user.linux import pipes
from wpp_user.linux.fds import closing, identity, readiness, unread
from wpp_user.state.context import Job, Restoring
from wpp_user.state.streams import Streams
from wpp_user.text import size

_LARGEST_PIPE = 1 << 20
_ADVICE = "For input that survives a restore, redirect it from a file"


class PipedInput(msgspec.Struct, omit_defaults=True):
    identity: tuple[int, int]
    rest: list[pipes.Piece] = []  # What was waiting.
    is_whole: bool = False  # Whether nothing was to follow that.
    was_read: bool | None = False  # None if that could not be told.
    lost_some: bool = False  # An earlier restore has dropped some, and the job has not read since.


def _joined(pieces: list[pipes.Piece]) -> bytes:
    return b"".join(data for data, _ in pieces)


def _peek(fd: int) -> tuple[list[pipes.Piece], bool]:
    """What waits, and whether that is all that will ever come."""
    # In this order, since a writer may add its last bytes meanwhile.
    has_ended = bool(readiness(fd, select.POLLRDHUP) & (select.POLLHUP | select.POLLRDHUP))
    if not (count := unread(fd)):
        return [], has_ended
    if stat.S_ISFIFO(os.fstat(fd).st_mode):
        return pipes.peek(fd), has_ended
    with socket.socket(fileno=os.dup(fd)) as copy:
        data = copy.recv(min(count, _LARGEST_PIPE), socket.MSG_PEEK | socket.MSG_DONTWAIT)
        return [(data, False)], has_ended and len(data) == count and copy.type == socket.SOCK_STREAM


def capture(job: Job, fd: int) -> PipedInput | None:
    watch, found = job.streams.input, os.fstat(fd)
    watch.look(job.warn_once)
    try:
        with watch.paused(fd):
            rest, is_whole = _peek(fd)
    except OSError:  # Such as a listening socket.
        return None
    if watch.was_read and not is_whole and not watch.is_cut_short:
        job.warn_once(
            "the job reads its standard input from a pipe that has not ended. What is still to come "
            f"through it is not in the save. {_ADVICE}"
        )
    # inotify does not report recv().
    was_read = watch.was_read or None if stat.S_ISSOCK(found.st_mode) else watch.was_read
    lost_some = bool(watch.warning) and not watch.is_cut_short
    return PipedInput(identity(found), rest, is_whole and not watch.is_cut_short, was_read, lost_some)


def _is_empty(streams: Streams) -> bool:
    found, fd = streams.stats[0], streams.copies[0]
    if streams.has_peer(0):
        with suppress(OSError):
            return not unread(fd) and _peek(fd) == ([], True)
    return os.path.samestat(found, os.stat(os.devnull)) or (stat.S_ISREG(found.st_mode) and not found.st_size)


def _is_untouched(streams: Streams, saved: PipedInput) -> bool:
    """As in `producer | { wpp-run job; wpp-restore; }`, where the same pipe has outlived the persist."""
    if identity(streams.stats[0]) != saved.identity or not streams.has_peer(0) or saved.lost_some:
        return False
    with streams.input.paused(streams.copies[0]):
        waiting = _joined(_peek(streams.copies[0])[0])
    return bool(saved.rest) and waiting.startswith(_joined(saved.rest))


def restore(restoring: Restoring, saved: PipedInput) -> None:
    """Leaves in `streams` what the job is to have as its input."""
    streams, watch = restoring.job.streams, restoring.job.streams.input
    is_used = saved.was_read is not False or saved.rest or saved.lost_some
    # A terminal is what wpp-restore has when it is given nothing, so it does not displace whole input.
    is_given = not _is_empty(streams) and not (saved.is_whole and 0 in streams.terminals)
    if not is_used and (saved.is_whole or is_given):
        return
    if not _is_untouched(streams, saved):
        warning = _go_on_in_given(streams, saved) if is_given else _go_on_in_rest(streams, saved)
        is_midway = saved.was_read and (saved.rest or not saved.is_whole)
        if warning and (is_midway or watch.was_read is None):
            restoring.last_steps.append(partial(restoring.job.warn, warning))
        else:
            watch.warning = warning
    if saved.was_read is not False:
        watch.was_read = saved.was_read


def _go_on_in_given(streams: Streams, saved: PipedInput) -> str:
    """Returns the warning."""
    streams.input.watch(streams.copies[0])
    dropped = f"the {size(len(_joined(saved.rest)))} that waited in it" if saved.rest else "the rest of it"
    return (
        f"the job's standard input was a pipe. In place of {dropped}, the job now reads this command's input "
        f"from its start, so it may miss some input or get some twice. {_ADVICE}"
    )


def _go_on_in_rest(streams: Streams, saved: PipedInput) -> str:
    """Returns the warning, if one is needed."""
    watch, is_exact = streams.input, saved.is_whole and not saved.lost_some
    watch.was_read, watch.is_cut_short = False, not is_exact
    if is_exact or saved.rest or saved.was_read or streams.is_input_polled:
        streams.replace_input(_pipe_with(saved.rest))
        watch.watch(streams.copies[0])
        if not is_exact and not saved.rest:
            watch.was_read = None  # Reading the end of a pipe leaves no trace.
    else:
        streams.replace_input(watch.make_empty_file())
    if is_exact:
        return ""
    return (
        "the job's standard input was a pipe, and some of what was to come through it is not in the save. "
        f"The job sees its input end early, so its result may be incomplete. {_ADVICE}"
    )


def _pipe_with(pieces: list[pipes.Piece]) -> int:
    pages = sum(-(-len(data) // mmap.PAGESIZE) for data, _ in pieces)
    reader, writer = os.pipe()
    with closing(writer):
        pipes.fill(writer, max(1, pages) * mmap.PAGESIZE, pieces)
    return reader
