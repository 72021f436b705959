"""What waits in a pty, both ways. It can be seen only by reading it, and is then written back.

Both descriptors must not block, and the master must not be in packet mode.
"""

from __future__ import annotations

import errno
import os
import select
import termios
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from wpp_user.linux import tty
from wpp_user.linux.fds import readiness

# So many bytes of input have been echoed and edited. More wait untouched.
_SETTLED = 4095
_END, _QUOTE = b"\x04", b"\x16"
# The kernel's largest and smallest buffers. Small ones that it has in stock do not count towards its limit.
_LARGE, _SMALL = 1792, 256
_SURELY_FITS = 16384
_PATIENCE = 2


class Queues(NamedTuple):
    lines: list[bytes]  # Input that is ready in canonical mode, as each read returns it.
    input: bytes  # The input after that.
    output: bytes
    stopped: bool  # By the STOP character.
    suspended: bool  # By tcflow().


def _is_canonical(modes: tty.Modes) -> bool:
    return modes.local & (termios.ICANON | tty.EXTPROC) == termios.ICANON


def _plain(modes: tty.Modes, local: int) -> tty.Modes:
    """Modes that pass each byte as it is. With IEXTEN, there is a way to end a line and one to quote."""
    characters = bytearray(len(modes.characters))
    characters[termios.VMIN] = 1
    if local & termios.IEXTEN:
        characters[termios.VEOF], characters[termios.VLNEXT] = _END + _QUOTE
    return modes._replace(input=0, output=0, local=local, characters=bytes(characters))


def _reads(fd: int) -> Iterator[bytes]:
    with suppress(BlockingIOError):
        while True:
            yield os.read(fd, 1 << 16)


def _is_writable(fd: int) -> bool:
    return bool(readiness(fd) & select.POLLOUT)


def take(master: int, slave: int, modes: tty.Modes) -> Queues:
    """Empties the queues and leaves other modes."""
    readiness(slave)  # Waits until the kernel has handled input that has just come.
    output = b"".join(_reads(master))
    halted = not _is_writable(slave)
    lines = []
    if _is_canonical(modes):
        tty.set_modes(master, _plain(modes, termios.ICANON))
        lines = list(_reads(slave))
    tty.set_modes(master, _plain(modes, 0))
    rest = b"".join(_reads(slave))
    # Without IXON, only tcflow() holds output back.
    suspended = halted and not _is_writable(slave)
    if suspended:
        termios.tcflow(slave, termios.TCOON)
    if halted:
        os.write(slave, b"")  # Sends the echoes that were held back.
    output += b"".join(_reads(master))
    return Queues(lines, rest, output, halted and not suspended, suspended)


def put(master: int, slave: int, modes: tty.Modes, queues: Queues) -> None:
    """Fills an empty pty and sets its modes."""
    try:
        if sum(map(len, [*queues.lines, queues.input])) > _SURELY_FITS:
            _stock_up(master, slave, modes)
        if len(queues.output) > _SURELY_FITS:
            _stock_up(slave, master, modes)
        untouched = _settle(master, slave, modes, queues) if queues.lines or queues.input else b""
        if queues.output:
            tty.set_modes(master, _plain(modes, modes.local & (termios.ICANON | tty.EXTPROC)))
            _write_all(slave, queues.output)
    finally:
        tty.set_modes(master, modes)
    if queues.suspended:
        termios.tcflow(slave, termios.TCOOFF)
    stop = modes.characters[termios.VSTOP : termios.VSTOP + 1]
    _write_all(master, stop * queues.stopped + untouched)
    deadline = time.monotonic() + _PATIENCE
    while queues.stopped and _is_writable(slave) and time.monotonic() < deadline:
        time.sleep(0.001)


def _settle(master: int, slave: int, modes: tty.Modes, queues: Queues) -> bytes:
    """Types what had been edited already, and returns the rest."""
    canonical = _is_canonical(modes)
    tty.set_modes(master, _plain(modes, termios.ECHO | (termios.ICANON | termios.IEXTEN) * canonical))
    typed, untouched, room, echoes = b"", b"", _SETTLED, 0
    for index, data in enumerate([*queues.lines, queues.input]):
        now, later = data[:room], data[room:]
        is_whole_line = index < len(queues.lines) and not later and not untouched
        end = b"" if not is_whole_line else b"\n" if now.endswith(b"\n") else _END
        text = now.removesuffix(b"\n") if end == b"\n" else now
        for special in (_QUOTE, _END, b"\n") if canonical else ():
            text = text.replace(special, _QUOTE + special)
        typed, untouched = typed + text + end, untouched + later
        room, echoes = max(0, room - len(now) - (end == _END)), echoes + len(now)
    _write_all(master, typed)
    # The kernel handles input a little later, by the modes of that moment. The echo says when it has.
    while echoes > 0:
        _await_input(master)
        echoes -= sum(map(len, _reads(master)))
    readiness(slave)
    return untouched


def _await_input(fd: int) -> None:
    if not readiness(fd, select.POLLIN, _PATIENCE):
        raise OSError(errno.ETIMEDOUT, "a pty does not take its input back")


def _stock_up(writer: int, reader: int, modes: tty.Modes) -> None:
    """How much a pty holds depends on the sizes of the writes. With small buffers in stock it holds most."""
    tty.set_modes(writer, _plain(modes, 0))
    with suppress(BlockingIOError):
        while os.write(writer, bytes(_SMALL)):
            pass
    list(_reads(reader))


def _write_all(fd: int, data: bytes) -> None:
    deadline = time.monotonic() + _PATIENCE
    while data:
        for size in (_LARGE, _SMALL):
            with suppress(BlockingIOError):
                data = data[os.write(fd, data[:size]) :]
                break
        else:
            if time.monotonic() > deadline:
                raise OSError(errno.ENOSPC, "a pty does not take its contents back")
            time.sleep(0.001)
