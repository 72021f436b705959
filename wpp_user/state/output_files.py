"""Standard output and error that are regular files: where they were, and how a restore goes on in them."""

from __future__ import annotations

import fcntl
import os
import stat
from contextlib import suppress
from functools import partial

import msgspec

from wpp_user.linux.fds import identity, opened, through
from wpp_user.state.context import Restoring
from wpp_user.state.descriptors.kind import Found
from wpp_user.state.streams import Streams
from wpp_user.text import appending_to, shown, size

_OWN_MESSAGES = (b"wpp-run: ", b"wpp-restore: ", b"wpp: ")
_MOST_MESSAGES = 1 << 16  # In bytes.


class OutputFile(msgspec.Struct, omit_defaults=True):
    path: bytes
    identity: tuple[int, int]
    length: int
    offset: int  # Where the next write goes.
    appends: bool = False


def capture(found: Found) -> OutputFile | None:
    about = found.stat
    if not stat.S_ISREG(about.st_mode) or not about.st_nlink:
        return None
    appends = bool(found.flags & os.O_APPEND)
    offset = about.st_size if appends else found.info.number("pos")
    return OutputFile(found.link, identity(about), about.st_size, offset, appends)


def restore(restoring: Restoring, files: dict[int, OutputFile]) -> None:
    """`files` goes by stream."""
    streams = restoring.job.streams
    elsewhere: dict[int, bytes] = {}
    for stream, file in sorted(files.items()):
        # The shell's > has acted before wpp-restore began, and wpp's messages may have been added since.
        length = streams.stats[stream].st_size
        if not _is_open_on(streams, stream, file):
            if file.length:
                elsewhere[stream] = file.path
        elif length >= file.length:
            _go_on(streams, stream, file)
        else:
            warning = (
                f"{shown(file.path)} has been truncated from {size(file.length)} to {size(length)} since the "
                "save, so the job's earlier output is missing from it. The shell's > does that; use >> to "
                "continue a file"
            )
            restoring.last_steps.append(partial(restoring.job.warn_once, warning))
    if elsewhere:
        places = " and ".join(map(shown, dict.fromkeys(elsewhere.values())))
        streams.notices.append(
            f"the job's earlier output is in {places}, and the rest does not follow it there. "
            f"For that, wpp-restore needs {appending_to(elsewhere)}"
        )


def _is_open_on(streams: Streams, stream: int, file: OutputFile) -> bool:
    """A file may have been renamed, and on another machine it has other numbers."""
    found = streams.stats[stream]
    return stat.S_ISREG(found.st_mode) and (
        identity(found) == file.identity or os.readlink(through(streams.copies[stream])) == file.path
    )


def _go_on(streams: Streams, stream: int, file: OutputFile) -> None:
    fd = streams.copies[stream]
    flags, length = fcntl.fcntl(fd, fcntl.F_GETFL), os.fstat(fd).st_size
    is_as_saved = _holds_only_messages(fd, file.length, length)
    if flags & os.O_APPEND:
        # A job that was free to seek may do so again, as to fill in a header.
        if file.appends or not is_as_saved or not _stop_appending(streams, stream, flags):
            return
    elif 0 < os.lseek(fd, 0, os.SEEK_CUR) <= length:
        return  # The shell has kept this description open, and may have written to it meanwhile.
    os.lseek(fd, length if is_as_saved and file.offset == file.length else file.offset, os.SEEK_SET)


def _holds_only_messages(fd: int, start: int, end: int) -> bool:
    """With 2>&1, wpp's own lines follow the job's output. Writing over them would leave parts of them."""
    if 0 < end - start <= _MOST_MESSAGES:
        with suppress(OSError), opened(through(fd), os.O_RDONLY) as reader:
            lines = os.pread(reader, end - start, start).splitlines()
            return all(line.startswith(_OWN_MESSAGES) for line in lines)
    return end == start


def _stop_appending(streams: Streams, stream: int, flags: int) -> bool:
    """Not if the other stream appends to the same file by itself: one would write over the other."""
    try:
        fcntl.fcntl(streams.copies[stream], fcntl.F_SETFL, flags & ~os.O_APPEND)
    except PermissionError:  # The file is marked as append-only.
        return False
    on_file = streams.of_file(streams.stats[stream])
    if any(fcntl.fcntl(streams.copies[other], fcntl.F_GETFL) & os.O_APPEND for other in on_file):
        fcntl.fcntl(streams.copies[stream], fcntl.F_SETFL, flags)
        return False
    return True
