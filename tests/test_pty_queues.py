"""Taking what waits in a pty and putting it back must leave no trace, as a twin that is left alone shows."""

import os
import random
import termios
import tty as stdlib_tty
from contextlib import contextmanager, suppress

import pytest

from tests.support.waiting import wait_for
from wpp_user.linux import tty, tty_queues
from wpp_user.linux.fds import unread


@contextmanager
def open_pty(raw=False):
    ends = os.openpty()
    for end in ends:
        os.set_blocking(end, False)
    if raw:
        stdlib_tty.setraw(ends[1])
    try:
        yield ends
    finally:
        for end in ends:
            os.close(end)


def reads(fd):
    found = []
    with suppress(BlockingIOError):
        while True:
            found.append(os.read(fd, 1 << 16))
    return found


def look(master, slave):
    modes = tty.modes(master)
    queues = tty_queues.take(master, slave, modes)
    tty_queues.put(master, slave, modes, queues)
    assert tty.modes(master) == modes
    return queues


@pytest.mark.parametrize(
    "typed",
    [
        b"one\rtwo\rhalf",
        b"\x04",
        b"no newline\x04\x04more\r",
        b"a\x16\nb\x16\x04\x16\x16\0c\rrest",
        b"x" * 3000,
    ],
    ids=["lines", "end-of-file", "pushed", "quoted", "long"],
)
def test_edited_input_and_its_echo_stay(typed):
    results = []
    for looks in (0, 2):
        with open_pty() as (master, slave):
            os.write(master, typed + b"!")
            echo = b""
            while not echo.endswith(b"!"):
                echo += b"".join(wait_for(lambda: reads(master)))
            os.write(slave, b"out\n")
            for _ in range(looks):
                look(master, slave)
            ready = reads(slave)
            os.write(master, b"\x7f?\r")
            results.append((ready, reads(slave), b"".join(reads(master))))
    assert results[0] == results[1]


@pytest.mark.parametrize("chunk", [1, 80, 1000, 1792, 4096])
@pytest.mark.parametrize("direction", ["output", "input"])
def test_a_full_pty_loses_nothing(chunk, direction):
    noise = random.Random(chunk)
    with open_pty(raw=True) as (master, slave):
        writer, reader = (slave, master) if direction == "output" else (master, slave)
        written = b""
        for _ in range(2):
            with suppress(BlockingIOError):
                while True:
                    data = noise.randbytes(chunk)
                    written += data[: os.write(writer, data)]
            wait_for(lambda: unread(reader) == 4095)
        look(master, slave)
        look(master, slave)
        assert b"".join(reads(reader)) == written


def test_lines_beyond_the_edit_buffer_are_echoed_once():
    with open_pty() as (master, slave):
        lines = [b"line %04d\n" % number for number in range(600)]
        assert os.write(master, b"".join(lines)) == 6000
        wait_for(lambda: unread(slave) == 4090)
        look(master, slave)
        assert reads(slave) == lines
        assert b"".join(reads(master)) == b"".join(lines).replace(b"\n", b"\r\n")


@pytest.mark.parametrize("how", ["stopped", "suspended"])
def test_halted_output_stays_halted(how):
    def is_halted():
        with suppress(BlockingIOError):
            return not os.write(slave, b".")
        return True

    with open_pty() as (master, slave):
        os.write(slave, b"before")
        if how == "stopped":
            os.write(master, b"\x13")
        else:
            termios.tcflow(slave, termios.TCOOFF)
        wait_for(is_halted)
        queues = look(master, slave)
        assert (queues.stopped, queues.suspended) == (how == "stopped", how == "suspended")
        assert is_halted()
        assert b"".join(reads(master)).rstrip(b".") == b"before"
