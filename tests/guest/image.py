"""The guest's root file system, made of this machine's Python, Redis and built wpp."""

import compileall
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from tests.guest.kernels import SERIES, kernel, output_of
from tests.guest.qemu import Snapshot
from tests.support.compiler import compile_c

PROGRAMS = ["/usr/bin/redis-server", "/usr/bin/redis-cli"]
PACKAGES = [
    *["wpp_user", "wpp_native", "fpga_backend"],
    *["_cffi_backend", "msgspec", "psutil", "ptrace", "rich"],
]
COMMANDS = {"wpp": "wpp", "wpp-run": "run", "wpp-restore": "restore", "wpp-trigger": "trigger"}
UNUSED = shutil.ignore_patterns(
    *[
        "test",
        "tests",
        "site-packages",
        "config-3*",
        "idlelib",
        "tkinter",
        "lib2to3",
        "ensurepip",
        "*.opt-?.pyc",
    ]
)
VENV = Path("/opt/wpp")


class Image:
    """Add what a test needs, then hand it to a Guest. What a guest writes to it is lost at each cut."""

    def __init__(self):
        self._scratch = tempfile.TemporaryDirectory(prefix="wpp-image-", dir="/var/tmp")
        self.tree = Path(self._scratch.name, "tree")
        self._file = None
        self._snapshots = {}
        self._add_base()
        self._add_wpp()
        for program in PROGRAMS:
            self.add(program)
        for source in Path(__file__).with_name("programs").glob("*.c"):
            self.add_c(source)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._drop_snapshots()
        self._scratch.cleanup()

    def add(self, source, target=None):
        """Copy a file or folder of this machine, by default to the same path, with the libraries it needs."""
        source, inside = Path(source), self._place(target or source)
        if source.is_dir():
            shutil.copytree(source, inside, symlinks=True, ignore=UNUSED, dirs_exist_ok=True)
            self._add_libraries([source / path.relative_to(inside) for path in inside.rglob("*.so")])
        else:
            inside.unlink(missing_ok=True)
            shutil.copy2(source, inside)
            self._add_libraries([source])

    def add_c(self, source, flags=()):
        """Compile a test program into /usr/bin. Those in tests/guest/programs are there already."""
        executable = compile_c(source, flags)
        self.add(executable, f"/usr/bin/{executable.name}")

    def write(self, target, text, mode=0o644):
        inside = self._place(target)
        inside.unlink(missing_ok=True)
        inside.write_text(text)
        inside.chmod(mode)

    def link(self, target, points_to):
        inside = self._place(target)
        inside.unlink(missing_ok=True)
        inside.symlink_to(points_to)

    def file(self):
        """The tree as an ext4 image."""
        if not self._file:
            self._file = self.tree.with_name("root.img")
            self._file.unlink(missing_ok=True)
            output_of("mke2fs", "-qt", "ext4", "-O", "^has_journal", "-d", self.tree, self._file, "1G")
        return self._file

    def initramfs(self, series):
        archive = self.tree.with_name(f"initramfs-{series}")
        if not archive.exists():
            tree = self.tree.with_name(f"initramfs-{series}.tree")
            unneeded = shutil.ignore_patterns("*nvdimm*", "nd_*", "nfit*", "*_diag.ko", "autofs*")
            shutil.copytree(kernel(series) / "lib", tree / "lib", ignore=unneeded)
            for folder in ["bin", "dev", "root"]:
                (tree / folder).mkdir()
            shutil.copy("/bin/busybox", tree / "bin")
            shutil.copy(Path(__file__).with_name("initramfs.sh"), tree / "init")
            (tree / "init").chmod(0o755)
            names = output_of("find", ".", cwd=tree)
            archive.write_bytes(output_of("busybox", "cpio", "-o", "-H", "newc", cwd=tree, input=names))
        return archive

    def snapshot(self, machine):
        """That machine, booted from the image as it is now."""
        if machine not in self._snapshots:
            self._snapshots[machine] = Snapshot(self, machine, self._scratch.name)
        return self._snapshots[machine]

    def _drop_snapshots(self):
        while self._snapshots:
            self._snapshots.popitem()[1].close()

    def _place(self, target):
        self._file = None
        self._drop_snapshots()
        inside = self.tree / Path(target).relative_to("/")
        inside.parent.mkdir(parents=True, exist_ok=True)
        return inside

    def _add_libraries(self, binaries):
        # ldd fails for files that are not dynamic, and those need nothing.
        listing = subprocess.run(["ldd", *binaries], capture_output=True, text=True).stdout
        for library in set(re.findall(r"(/\S+) \(0x", listing)):
            inside = self._place(os.path.normpath(library))
            if not inside.exists():
                shutil.copy2(library, inside)

    def _add_base(self):
        for folder in ["data", "dev", "etc", "proc", "root", "run", "sys", "tmp", "var/tmp"]:
            (self.tree / folder).mkdir(parents=True)
        for folder in ["bin", "sbin", "lib", "lib64"]:
            (self.tree / "usr" / folder).mkdir(parents=True)
            self.link(f"/{folder}", f"usr/{folder}")
        self.add("/bin/busybox")
        for applet in set(output_of("busybox", "--list").decode().split()) - {"busybox"}:
            self.link(f"/usr/bin/{applet}", "busybox")
        self.link("/usr/sbin/modprobe", "../bin/busybox")
        self.write("/etc/passwd", "root:x:0:0::/data:/bin/sh\nuser:x:1000:1000::/data:/bin/sh\n")
        self.write("/etc/group", "root:x:0:\nuser:x:1000:\n")
        self.write("/sbin/guest-init", Path(__file__).with_name("init.sh").read_text(), 0o755)
        self.add("/usr/lib/locale/C.utf8")
        for series in SERIES:
            self.add(kernel(series) / "lib/modules", "/lib/modules")

    def _add_wpp(self):
        python = Path(sys.executable).resolve()
        self.add(python)
        self.add(sysconfig.get_path("stdlib"))
        self.link(VENV / "bin/python", python)
        self.link(VENV / "bin/python3", python)
        self.write(VENV / "pyvenv.cfg", f"home = {python.parent}\ninclude-system-site-packages = false\n")
        packages = VENV / "lib/python{}.{}/site-packages".format(*sys.version_info)
        for name in PACKAGES:
            spec = importlib.util.find_spec(name)
            source = Path(spec.origin).parent if spec.submodule_search_locations else Path(spec.origin)
            self.add(source, packages / source.name)
        compileall.compile_dir(self._place(packages), ddir=packages, quiet=1)
        for command, module in COMMANDS.items():
            script = (
                f"#!{VENV}/bin/python\nfrom wpp_user.cli.{module} import main\nraise SystemExit(main())\n"
            )
            self.write(VENV / "bin" / command, script, 0o755)
