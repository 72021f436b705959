"""Boots an Image, runs commands in it, and cuts its power."""

import base64
import shlex
import socket
import subprocess
import tempfile
from pathlib import Path

from tests.guest.kernels import kernel, output_of

# All that QEMU can emulate, but for five-level page tables, which only slow it down.
CPU = "max,la57=off"
PATIENCE = 300

KERNEL_OPTIONS = [
    *["console=ttyS0", "quiet", "panic=-1", "root=/dev/nvme0n1", "rootwait", "rw", "init=/sbin/guest-init"],
    # These only make the emulated machine faster.
    *["mitigations=off", "init_on_alloc=0", "cryptomgr.notests", "no_timer_check", "tsc=reliable"],
]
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
    """A machine whose disk, /data, outlasts its boots. Commands run there as root."""

    def __init__(self, image):
        self.image = image
        self._scratch = tempfile.TemporaryDirectory(prefix="wpp-guest-", dir="/var/tmp")
        self._dir = Path(self._scratch.name)
        self._qemu = None
        self._commands = 0
        eager = "lazy_itable_init=0,lazy_journal_init=0,root_owner=0:0"
        output_of("mke2fs", "-qt", "ext4", "-N", "8192", "-E", eager, self._dir / "data.img", "4G")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cut_power()
        print(self.console[-6000:])  # pytest shows this when the test has failed
        self._scratch.cleanup()

    @property
    def console(self):
        log = self._dir / "console"
        return log.read_text(errors="replace") if log.exists() else ""

    def boot(self, series, cpu=CPU, cpus=1, init=REAPER, pmem=False):
        """Start a kernel of kernels.SERIES. With pmem, /pmem is a DAX file system that also outlasts it."""
        assert not self._qemu, "cut the power first"
        self._line, far_end = socket.socketpair()
        self._line.settimeout(PATIENCE)
        self._replies = self._line.makefile("rb")
        new_pmem = not (self._dir / "pmem.img").exists()
        command_line = " ".join([*KERNEL_OPTIONS, "--", *(f'"{word}"' for word in init)])
        options = [
            *["-nodefaults", "-nographic", "-no-reboot", "-nic", "none", "-accel", "tcg"],
            *["-machine", "q35,nvdimm=on,sata=off,smbus=off,i8042=off", "-cpu", cpu, "-smp", str(cpus)],
            *["-m", "1G,slots=1,maxmem=2G", "-kernel", kernel(series) / "vmlinux", "-append", command_line],
            *["-chardev", "file,id=console,path=console,append=on", "-serial", "chardev:console"],
            *["-chardev", f"socket,id=shell,fd={far_end.fileno()}", "-serial", "chardev:shell"],
            *["-drive", f"id=root,if=none,format=raw,snapshot=on,file={self.image.file()}"],
            *["-device", "nvme,drive=root,serial=root"],
            # The host stays up, so it need not flush.
            *["-drive", "if=virtio,format=raw,cache=unsafe,file=data.img"],
        ]
        if pmem:
            options += ["-object", "memory-backend-file,id=pmem,share=on,mem-path=pmem.img,size=512M"]
            options += ["-device", "nvdimm,memdev=pmem"]
        with far_end:
            self._qemu = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", "qemu-system-x86_64", *options],
                cwd=self._dir,
                stdin=subprocess.DEVNULL,
                pass_fds=[far_end.fileno()],
            )
        assert self._read_line() == b"up"
        if pmem:
            self.run("modprobe -a nd_pmem nfit; until [ -e /dev/pmem0 ]; do sleep 0.1; done")
            if new_pmem:
                self.run(FORMAT_PMEM)
            self.run("mkdir /pmem; mount -t ext4 -o dax /dev/pmem0 /pmem")

    def run(self, script, status=0):
        """Run a shell script, which stops at the first error, and check its status unless that is None."""
        self._commands += 1
        out, err = f"/run/stdout.{self._commands}", f"/run/stderr.{self._commands}"
        self._line.sendall(
            f"sh -ec {shlex.quote(script)} </dev/null >{out} 2>{err}; "
            f"echo $?,$(base64 {out}),$(base64 {err})\n".encode()
        )
        code, *streams = self._read_line().split(b",")
        stdout, stderr = (base64.b64decode(stream).decode(errors="replace") for stream in streams)
        assert status in (None, int(code)), f"{script}\nended with {int(code)}:\n{stdout}{stderr}"
        return subprocess.CompletedProcess(script, int(code), stdout, stderr)

    def cut_power(self):
        if self._qemu:
            self._qemu.kill()
            self.wait_until_off()

    def wait_until_off(self):
        """For a guest that was told to power off or to reboot; either ends QEMU."""
        self._qemu.wait(PATIENCE)
        self._qemu = None
        self._replies.close()
        self._line.close()

    def _read_line(self):
        line = self._replies.readline()
        assert line, f"the guest has stopped:\n{self.console[-3000:]}"
        return line.strip()
