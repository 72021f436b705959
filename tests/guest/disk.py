"""A disk with a volatile write cache, which QEMU reaches over NBD on a Unix socket.

A write is durable only once a flush has followed it. At a cut, each other 4 KiB sector either keeps its old
contents or has those of any one write since. The protocol is in doc/proto.md of NetworkBlockDevice/nbd.
"""

import os
import random
import socket
import struct
import threading
from contextlib import suppress
from dataclasses import dataclass, replace

SECTOR = 4096
MOMENTS = BEFORE, DURING, AFTER = "before", "during", "after"

_GREETING = b"NBDMAGIC" + b"IHAVEOPT" + struct.pack(">H", 1)  # fixed newstyle
_OPTION, _OPTION_REPLY = struct.Struct(">8sII"), struct.Struct(">QIII")
_REQUEST, _REPLY = struct.Struct(">IHHQQI"), struct.Struct(">IIQ")
_OPTION_REPLY_MAGIC, _REQUEST_MAGIC, _REPLY_MAGIC = 0x3E889045565A9, 0x25609513, 0x67446698
_OPT_GO = 7
_REP_ACK, _REP_INFO, _REP_ERR_UNSUP = 1, 3, 2**31 + 1
_INFO_EXPORT, _INFO_BLOCK_SIZE = 0, 3
_FLAG_HAS_FLAGS, _FLAG_SEND_FLUSH = 1, 4
_CMD_READ, _CMD_WRITE, _CMD_DISC, _CMD_FLUSH = range(4)


@dataclass
class Aim:
    """Where the disk stops answering: at that moment of a flush, once so many others have passed."""

    moment: str
    skipped: int = 0
    after_write: bytes = b""  # Flushes count only once a sector that begins like this has been written.


class Disk:
    """The file holds what is durable."""

    def __init__(self, path, seed=0):
        self._fd = os.open(path, os.O_RDWR)
        self._chance = random.Random(seed)
        self.flushes = 0
        self.sectors_lost = 0  # at the last cut
        self.failed = threading.Event()  # set once an aimed cut has struck
        self._cache = {}  # for each sector's offset, the contents of its writes, oldest first
        self._aim = None

    def close(self):
        os.close(self._fd)

    def read(self, offset, length):
        data = bytearray(os.pread(self._fd, length, offset))
        for start in range(0, length, SECTOR):
            if writes := self._cache.get(offset + start):
                data[start : start + SECTOR] = writes[-1]
        return data

    def write(self, offset, data):
        for start in range(0, len(data), SECTOR):
            self._cache.setdefault(offset + start, []).append(data[start : start + SECTOR])
            if self._aim and data.startswith(self._aim.after_write, start):
                self._aim.after_write = b""

    def flush(self):
        """Return whether the guest hears of it."""
        self.flushes += 1
        moment = None
        if (aim := self._aim) and not aim.after_write:
            moment = None if aim.skipped else aim.moment
            aim.skipped -= 1
        if moment != BEFORE:
            offsets = list(self._cache)
            if moment == DURING:
                # One missing sector among many that have arrived is what a wrong order cannot survive.
                self._chance.shuffle(offsets)
                del offsets[: self._chance.choice([1, 1, 2, len(offsets) // 2])]
            for offset in offsets:
                os.pwrite(self._fd, self._cache.pop(offset)[-1], offset)
        if moment:
            self.failed.set()
        return moment in (None, AFTER)

    def fail_at(self, aim):
        self._aim = replace(aim)

    def lose_power(self, share_kept=None):
        """Each unflushed sector is kept with this probability, which by default is itself random."""
        if share_kept is None:
            interrupted = self.failed.is_set() and self._aim.moment == DURING
            share_kept = 0 if interrupted else self._chance.choice([0, self._chance.random()])
        self.sectors_lost = 0
        for offset, writes in self._cache.items():
            kept = self._chance.choice(writes) if self._chance.random() < share_kept else None
            if kept is not None:
                os.pwrite(self._fd, kept, offset)
            self.sectors_lost += kept != writes[-1]
        self._cache.clear()
        self._aim = None
        self.failed.clear()

    @property
    def size(self):
        return os.fstat(self._fd).st_size


class Server:
    """Serves a Disk to the one client that has the other end of a socket, until that goes away."""

    def __init__(self, disk):
        self._disk = disk
        self._socket, self.far_end = socket.socketpair()
        self._stream = self._socket.makefile("rb")
        self._error = None
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def join(self):
        self._thread.join()
        if self._error:
            raise self._error

    def _serve(self):
        try:
            with self._socket, self._stream, suppress(EOFError, ConnectionError):
                self._negotiate()
                while self._answer_request():
                    pass
        except Exception as error:
            self._error = error

    def _receive(self, length):
        data = self._stream.read(length)
        if len(data) < length:
            raise EOFError
        return data

    def _negotiate(self):
        self._socket.sendall(_GREETING)
        self._receive(4)  # the client's flags
        while True:
            _, option, length = _OPTION.unpack(self._receive(_OPTION.size))
            self._receive(length)
            if option == _OPT_GO:
                break
            self._answer_option(option, _REP_ERR_UNSUP)
        export = struct.pack(">HQH", _INFO_EXPORT, self._disk.size, _FLAG_HAS_FLAGS | _FLAG_SEND_FLUSH)
        self._answer_option(option, _REP_INFO, export)
        self._answer_option(option, _REP_INFO, struct.pack(">HIII", _INFO_BLOCK_SIZE, SECTOR, SECTOR, 2**25))
        self._answer_option(option, _REP_ACK)

    def _answer_option(self, option, kind, data=b""):
        self._socket.sendall(_OPTION_REPLY.pack(_OPTION_REPLY_MAGIC, option, kind, len(data)) + data)

    def _answer_request(self):
        magic, flags, command, cookie, offset, length = _REQUEST.unpack(self._receive(_REQUEST.size))
        assert (magic, flags, offset % SECTOR, length % SECTOR) == (_REQUEST_MAGIC, 0, 0, 0)
        written = self._receive(length) if command == _CMD_WRITE else b""
        if command == _CMD_DISC:
            return False
        if self._disk.failed.is_set():
            return True  # No error either: a machine without power does not get to handle one.
        reply = _REPLY.pack(_REPLY_MAGIC, 0, cookie)
        if command == _CMD_READ:
            reply += self._disk.read(offset, length)
        elif command == _CMD_WRITE:
            self._disk.write(offset, written)
        else:
            assert command == _CMD_FLUSH, f"NBD command {command} was not offered"
            if not self._disk.flush():
                return True
        self._socket.sendall(reply)
        return True
