"""Makes a store's device fail, from outside the process that uses it.

faults = Faults.create(directory, data_file)   # then start wpp-run with faults.environment added
faults.fail(WRITE, errno.EIO, after=3)         # the fourth write from now on
faults.fail(RESIZE, errno.ENOSPC, times=ALWAYS)
faults.stall(FLUSH)                            # until faults.heal(), when the call goes through late
faults.hits                                    # how many calls were struck
"""

import ctypes
import mmap
import os
import subprocess
from pathlib import Path

READ, WRITE, FLUSH, RESIZE = range(1, 5)
ALWAYS = 2**62


class _Control(ctypes.Structure):
    _fields_ = [
        *[(name, ctypes.c_int64) for name in ("call", "error", "skip", "count", "stalling", "hits")],
        ("target", ctypes.c_char * 2048),
        ("journal", ctypes.c_char * 2000),
    ]


class Faults:
    def __init__(self, control):
        with open(control, "r+b") as file:
            self._control = _Control.from_buffer(mmap.mmap(file.fileno(), 0))
        self.environment = {"WPP_FAULTS": str(control), "LD_PRELOAD": f"{control}.so"}

    @classmethod
    def create(cls, directory, target=""):
        control = Path(directory, "faults")
        source = Path(__file__).with_suffix(".c")
        subprocess.run(["cc", "-shared", "-fPIC", "-Wall", "-o", f"{control}.so", source], check=True)
        control.write_bytes(bytes(ctypes.sizeof(_Control)))
        faults = cls(control)
        faults.aim(target)
        return faults

    def aim(self, target, journal=""):
        """The file need not exist yet. A journal records its writes, flushes and changes of size."""
        self._control.target, self._control.journal = os.fsencode(target), os.fsencode(journal)

    def fail(self, call, error, *, after=0, times=1):
        self._arm(call, error, after, times, stalling=False)

    def stall(self, call, *, after=0):
        self._arm(call, 0, after, 1, stalling=True)

    def _arm(self, call, error, after, times, stalling):
        control = self._control
        control.call = 0
        control.error, control.skip, control.count = error, after, times
        control.stalling, control.hits = stalling, 0
        control.call = call

    def heal(self):
        self._control.call = self._control.stalling = 0

    @property
    def hits(self):
        return self._control.hits
