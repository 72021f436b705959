"""Boots an Image, runs commands in it, and cuts its power."""

import base64
import math
import os
import shlex
import subprocess
import tempfile
import time
from pathlib import Path

from tests.guest.disk import Disk, Server
from tests.guest.kernels import output_of
from tests.guest.qemu import DISK_SIZE, Machine

# All that QEMU can emulate, but for five-level page tables, which only slow it down.
CPU = "max,la57=off"
# The default init, which only reaps.
REAPER = ["/bin/sh", "-c", "while :; do sleep 1000; done"]

# QEMU's NVDIMM has no labels, so it starts raw, and DAX needs it to have page structures.
FORMAT_PMEM = """
cd /sys/bus/nd
pfn=$(cat devices/region0/pfn_seed)
echo namespace0.0 > drivers/nd_pmem/unbind
cat /proc/sys/kernel/random/uuid > devices/$pfn/uuid
echo ram > devices/$pfn/mode
echo namespace0.0 > devices/$pfn/namespace
echo $pfn > drivers/nd_pmem/bind
mke2fs -b 4096 /dev/pmem0
"""


class Guest:
    """A machine whose /data outlasts its boots, as far as it was flushed. Commands run there as root."""

    def __init__(self, image, seed=0):
        self.image = image
        self._scratch = tempfile.TemporaryDirectory(prefix="wpp-guest-", dir="/var/tmp")
        self._dir = Path(self._scratch.name)
        self._qemu = self._server = None
        self._commands = 0
        self._clock_ahead = 0  # seconds by which the guest's clock may be ahead of the host's
        eager = "lazy_itable_init=0,lazy_journal_init=0,root_owner=0:0"
        data = self._dir / "data.img"
        output_of("mke2fs", "-qt", "ext4", "-b4096", "-N8192", "-E", eager, data, f"{DISK_SIZE >> 20}M")
        self.disk = Disk(data, seed)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cut_power()
        print(self.console[-6000:])  # pytest shows this when the test has failed
        self.disk.close()
        self._scratch.cleanup()

    @property
    def console(self):
        log = self._dir / "console"
        return log.read_text(errors="replace") if log.exists() else ""

    def boot(self, series, cpu=CPU, cpus=1, init=REAPER, pmem=False):
        """Start a kernel of kernels.SERIES. With pmem, /pmem is a DAX file system that also outlasts it."""
        assert not self._qemu, "cut the power first"
        new_pmem = not (self._dir / "pmem.img").exists()
        snapshot = self.image.snapshot(Machine(series, cpu, cpus, pmem))
        self._server = Server(self.disk)
        with self._server.far_end as nbd:
            self._qemu = snapshot.start(self._dir, nbd)
        snapshot.load(self._qemu)
        asked = time.time()
        now, seed = math.ceil(asked + self._clock_ahead), os.urandom(32).hex()
        self._qemu.line.sendall(f"{now} {seed} {shlex.join(map(str, init))}\n".encode())
        self._clock_ahead = int(self._qemu.read_line().removeprefix(b"up ")) - asked
        if pmem:
            self.run("modprobe -a nd_pmem nfit; until [ -e /dev/pmem0 ]; do sleep 0.1; done")
            if new_pmem:
                self.run(FORMAT_PMEM)
            self.run("mkdir /pmem; mount -t ext4 -o dax /dev/pmem0 /pmem")

    def run(self, script, status=0):
        """Run a shell script, which stops at the first error, and check its status unless that is None."""
        self._commands += 1
        out, err = f"/run/stdout.{self._commands}", f"/run/stderr.{self._commands}"
        self._qemu.line.sendall(
            f"sh -ec {shlex.quote(script)} </dev/null >{out} 2>{err}; "
            f"echo $?,$(base64 {out}),$(base64 {err})\n".encode()
        )
        code, *streams = self._qemu.read_line().split(b",")
        stdout, stderr = (base64.b64decode(stream).decode(errors="replace") for stream in streams)
        assert status in (None, int(code)), f"{script}\nended with {int(code)}:\n{stdout}{stderr}"
        return subprocess.CompletedProcess(script, int(code), stdout, stderr)

    def cut_power(self, share_kept=None):
        """The disk keeps that share of its unflushed sectors, or a random one."""
        if self._qemu:
            self._qemu.process.kill()
            self.wait_until_off(share_kept)

    def wait_until_off(self, share_kept=None):
        """For a guest that was told to power off or to reboot; either ends QEMU."""
        self._qemu.wait()
        self._qemu = None
        self._server.join()
        self.disk.lose_power(share_kept)

    def keep(self):
        """Cut the power, and return a folder in which the disk and the console outlast this."""
        self.cut_power(share_kept=1)
        kept = Path(tempfile.mkdtemp(prefix="wpp-failed-guest-", dir="/var/tmp"))
        for name in "data.img", "console":
            os.link(self._dir / name, kept / name)
        return kept
