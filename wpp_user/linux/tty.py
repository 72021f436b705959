"""Terminal ioctls. On the master of a pty, modes and size are those of its slave."""

from __future__ import annotations

import fcntl
import os
import struct
import termios
from typing import NamedTuple

GET_SESSION, GET_DEVICE, GET_INDEX = 0x5429, 0x80045432, 0x80045430
GET_PACKET_MODE, GET_LOCK, SET_LOCK, GET_EXCLUSIVE = 0x80045438, 0x80045439, 0x40045431, 0x80045440
_GET_MODES, _SET_MODES, _OPEN_PEER = 0x802C542A, 0x402C542B, 0x5441
_MODES = struct.Struct("4IB19sII")
EXTPROC = 0o200000
ALIAS, MASTER = os.makedev(5, 0), os.makedev(5, 2)  # /dev/tty and /dev/ptmx
_SLAVE_MAJOR = 136


class Modes(NamedTuple):
    """struct termios2"""

    input: int
    output: int
    control: int
    local: int
    discipline: int
    characters: bytes
    input_speed: int
    output_speed: int


def modes(fd: int) -> Modes:
    return Modes(*_MODES.unpack(fcntl.ioctl(fd, _GET_MODES, bytes(_MODES.size))))


def set_modes(fd: int, new: Modes) -> None:
    fcntl.ioctl(fd, _SET_MODES, _MODES.pack(*new))


def locked_modes(fd: int) -> bytes:
    """A mask of the modes that cannot be changed; empty if there are none."""
    return fcntl.ioctl(fd, termios.TIOCGLCKTRMIOS, bytes(_MODES.size)).rstrip(b"\0")


def lock_modes(fd: int, mask: bytes) -> None:
    fcntl.ioctl(fd, termios.TIOCSLCKTRMIOS, mask.ljust(_MODES.size, b"\0"))


def ask(fd: int, request: int) -> int:
    return int(struct.unpack("i", fcntl.ioctl(fd, request, bytes(4)))[0])


def tell(fd: int, request: int, value: int) -> None:
    fcntl.ioctl(fd, request, struct.pack("i", value))


def open_master() -> int:
    return os.open("/dev/ptmx", os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)


def open_slave(master: int, flags: int = os.O_RDWR) -> int:
    # Given here, O_CLOEXEC would stay among the description's flags, and show for each of its descriptors.
    fd = fcntl.ioctl(master, _OPEN_PEER, flags | os.O_NOCTTY | os.O_NONBLOCK)
    os.set_inheritable(fd, False)
    return fd


def slave_index(device: int) -> int | None:
    """The N of /dev/pts/N."""
    return os.minor(device) if os.major(device) == _SLAVE_MAJOR else None


def has_hung_up(fd: int) -> bool:
    try:
        modes(fd)
    except OSError:
        return True
    return False
