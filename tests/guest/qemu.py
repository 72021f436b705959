"""Runs QEMU. A kernel boots once, as far as mounting /data, and every boot of a guest goes on from there."""

import json
import os
import socket
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from tests.guest.kernels import kernel
from tests.support import wait_for

PATIENCE = 300
DISK_SIZE = 4 << 30

KERNEL_OPTIONS = [
    *["console=ttyS0", "quiet", "panic=-1"],
    # These only make the emulated machine faster.
    *["mitigations=off", "init_on_alloc=0", "cryptomgr.notests", "no_timer_check", "tsc=reliable"],
]


@dataclass(frozen=True)
class Machine:
    series: str
    cpu: str
    cpus: int
    pmem: bool


class Qemu:
    """One process, with a line to the guest's shell. Its console and pmem.img are in `directory`."""

    def __init__(self, image, machine, directory, memory, options, pass_fds=()):
        self._console = directory / "console"
        self.line, far_line = socket.socketpair()
        self._monitor, far_monitor = socket.socketpair()
        self.line.settimeout(PATIENCE)
        self._monitor.settimeout(PATIENCE)
        self._replies, self._answers = self.line.makefile("rb"), self._monitor.makefile("rb")
        options = [
            *["-nodefaults", "-nographic", "-no-reboot", "-nic", "none", "-accel", "tcg"],
            *["-machine", "q35,nvdimm=on,sata=off,smbus=off,i8042=off,memory-backend=ram"],
            *["-cpu", machine.cpu, "-smp", str(machine.cpus), "-m", "1G,slots=1,maxmem=2G"],
            *["-kernel", kernel(machine.series) / "vmlinux", "-append", " ".join(KERNEL_OPTIONS)],
            *["-initrd", image.initramfs(machine.series)],
            *["-chardev", "file,id=console,path=console,append=on", "-serial", "chardev:console"],
            *["-chardev", f"socket,id=shell,fd={far_line.fileno()}", "-serial", "chardev:shell"],
            *["-chardev", f"socket,id=monitor,fd={far_monitor.fileno()}", "-mon", "monitor,mode=control"],
            *["-device", "virtio-blk,drive=data,logical_block_size=4096,physical_block_size=4096"],
            *["-drive", f"id=root,if=none,format=raw,snapshot=on,file={image.file()}"],
            *["-device", "virtio-blk,drive=root"],
            *options,
        ]
        if machine.pmem:
            options += ["-object", "memory-backend-file,id=pmem,share=on,mem-path=pmem.img,size=512M"]
            options += ["-device", "nvdimm,memdev=pmem"]
        with far_line, far_monitor:
            self.process = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", "qemu-system-x86_64", *options],
                cwd=directory,
                stdin=subprocess.DEVNULL,
                pass_fds=[far_line.fileno(), far_monitor.fileno(), memory, *pass_fds],
            )

    def ask(self, command, **arguments):
        self._monitor.sendall(json.dumps({"execute": command, "arguments": arguments}).encode())
        for answer in map(json.loads, self._answers):
            assert "error" not in answer, answer
            if "return" in answer:
                return answer["return"]
        raise AssertionError("QEMU has ended")

    def migrate(self, command, uri):
        """Save or load the state of the processors and devices. Memory stays in the file that backs it."""
        self.ask("qmp_capabilities")
        self.ask("migrate-set-capabilities", capabilities=[{"capability": "x-ignore-shared", "state": True}])
        self.ask(command, uri=uri)

        def done():
            status = self.ask("query-migrate").get("status")
            assert status != "failed"
            return status == "completed"

        wait_for(done, command, PATIENCE)

    def read_line(self):
        line = self._replies.readline()
        assert line, f"the guest has stopped:\n{self._console.read_text(errors='replace')[-3000:]}"
        return line.strip()

    def wait(self):
        self.process.wait(PATIENCE)
        for each in self._replies, self._answers, self.line, self._monitor:
            each.close()


class Snapshot:
    """A machine whose init.sh waits for the host. It has not yet looked at /data, nor written to its root."""

    def __init__(self, image, machine, scratch):
        self._image, self._machine = image, machine
        directory = Path(tempfile.mkdtemp(dir=scratch))
        self._state = directory / "state"
        self._memory = os.memfd_create("guest")
        no_disk = ["-blockdev", f"null-co,node-name=data,size={DISK_SIZE},read-zeroes=on"]
        qemu = Qemu(image, machine, directory, self._memory, [*self._ram(share="on"), *no_disk])
        try:
            assert qemu.read_line() == b"booted"
            qemu.migrate("migrate", f"exec:cat > {self._state}")
        finally:
            qemu.process.kill()
            qemu.wait()

    def start(self, directory, nbd):
        """Return a copy of the machine, with its data disk behind that socket. Call `load` on it next."""
        disk = ["-blockdev", f"nbd,node-name=data,server.type=fd,server.str={nbd.fileno()}"]
        options = [*self._ram(share="off"), *disk, "-incoming", "defer"]
        return Qemu(self._image, self._machine, directory, self._memory, options, [nbd.fileno()])

    def load(self, qemu):
        qemu.migrate("migrate-incoming", f"exec:cat {self._state}")

    def close(self):
        os.close(self._memory)

    def _ram(self, share):
        path = f"/proc/self/fd/{self._memory}"
        return ["-object", f"memory-backend-file,id=ram,size=1G,share={share},mem-path={path}"]
