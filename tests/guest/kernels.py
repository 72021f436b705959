"""Debian's cloud kernels, unpacked into the cache and never installed."""

import fcntl
import lzma
import re
import shutil
import struct
import subprocess
import tempfile
from pathlib import Path

from tests.support.compiler import CACHE

# 6.1 tracks written pages by soft-dirty bits, and 6.12 by userfaultfd.
SERIES = ("6.1", "6.12")
MODULES = [
    *["virtio_pci", "virtio_blk", "nfit", "nd_pmem", "autofs4"],
    *["unix_diag", "tcp_diag", "udp_diag", "raw_diag", "netlink_diag"],
]
DECOMPRESSORS = {b"\x02\x21\x4c\x18": "lz4", b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zX": "xz"}


def kernel(series):
    """Return a folder with vmlinux and lib/modules. Delete it to get a newer revision."""
    folder = CACHE / "kernels" / series
    folder.parent.mkdir(parents=True, exist_ok=True)
    with open(folder.parent / f"{series}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                _unpack(_newest_package(series), Path(scratch)).rename(folder)
    return folder


def output_of(*argv, **options):
    """Run a tool of this machine, which may be one that only root has on its path."""
    tool = shutil.which(argv[0]) or shutil.which(argv[0], path="/usr/sbin:/sbin")
    assert tool, f"{argv[0]} is missing; scripts/test installs it"
    result = subprocess.run([tool, *argv[1:]], capture_output=True, **options)
    assert result.returncode == 0, f"{argv} failed:\n{result.stderr.decode()}"
    return result.stdout


def _newest_package(series):
    pattern = rf"^linux-image-{re.escape(series)}\.[0-9]+(-[0-9]+|\+deb[0-9]+)-cloud-amd64$"
    found = output_of("apt-cache", "search", "--names-only", pattern).decode()
    names = [line.split()[0] for line in found.splitlines()]
    assert names, f"apt knows no Linux {series} cloud kernel; run apt-get update on Debian 12"
    return max(names, key=lambda name: [int(number) for number in re.findall(r"\d+", name)])


def _unpack(package, scratch):
    release = package.removeprefix("linux-image-")
    whole, wanted = scratch / "whole", scratch / "wanted"
    output_of("apt-get", "download", package, cwd=scratch)
    output_of("dpkg-deb", "--extract", next(scratch.glob("*.deb")), whole)
    modules = wanted / "lib/modules" / release
    modules.mkdir(parents=True)
    (wanted / "vmlinux").write_bytes(_decompress((whole / f"boot/vmlinuz-{release}").read_bytes()))

    output_of("depmod", "--basedir", whole, release)
    needed = output_of("modprobe", "-d", whole, "-S", release, "--show-depends", "--all", *MODULES).decode()
    for module in map(Path, re.findall(r"(?m)^insmod (.+\.ko(?:\.xz)?)", needed)):
        data = module.read_bytes()
        plain = lzma.decompress(data) if module.suffix == ".xz" else data
        (modules / module.name.removesuffix(".xz")).write_bytes(plain)
    shutil.copy(whole / "lib/modules" / release / "modules.builtin", modules)
    output_of("depmod", "--basedir", wanted, release)
    return wanted


def _decompress(image):
    """Return the ELF file inside a bzImage, which an emulated CPU would take seconds to unpack."""
    setup_sectors = image[0x1F1]
    offset, length = struct.unpack_from("<II", image, 0x248)
    start = (setup_sectors + 1) * 512 + offset
    payload = image[start : start + length - 4]  # without the size that the kernel's build appends
    return output_of(DECOMPRESSORS[payload[:4]], "-dc", input=payload)
