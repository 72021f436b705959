"""A real terminal for a test to type on."""

import fcntl
import os
import re
import struct
import termios
from contextlib import suppress

from tests.support.waiting import wait_for


class Terminal:
    def __init__(self, account, rows=24, columns=80):
        self.master, self.slave = os.openpty()
        os.set_blocking(self.master, False)
        os.fchown(self.slave, account.uid, account.gid)
        fcntl.ioctl(self.master, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))
        self.unread = ""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.close(self.master)
        os.close(self.slave)
        # pytest shows this when the test has failed.
        print(repr(self.unread[-2000:]))

    @property
    def attach(self):
        """Popen's arguments for a new session that this terminal controls."""
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), self.slave)
        return streams | {"preexec_fn": lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0)}

    @property
    def modes(self):
        return termios.tcgetattr(self.slave)

    @property
    def foreground(self):
        return os.tcgetpgrp(self.master)

    def hang_up(self):
        with open(os.devnull) as null:
            os.dup2(null.fileno(), self.master, inheritable=False)

    def type(self, text):
        os.write(self.master, text.encode())

    def expect(self, pattern):
        """Wait for a regular expression in what has been printed since the last match."""

        def match():
            with suppress(BlockingIOError):
                self.unread += os.read(self.master, 1 << 16).decode(errors="replace")
            return re.search(pattern, self.unread)

        found = wait_for(match, f"{pattern!r} on the terminal")
        self.unread = self.unread[found.end() :]
        return found
