"""Words for the descriptions that no kind claims."""

from __future__ import annotations

import stat

from wpp_user.state.descriptors.kind import Found
from wpp_user.text import shown

_ANONYMOUS = {
    b"io_uring": "an io_uring",
    b"userfaultfd": "a userfaultfd",
    b"fanotify": "a fanotify group",
    b"bpf": "a BPF object",
    b"btf": "a BPF object",
    b"perf_event": "a performance counter (perf_event)",
    b"seccomp": "a seccomp listener",
    b"landlock": "a Landlock rule set",
    b"kvm": "part of a KVM virtual machine",
    b"sync_file": "a GPU fence",
    b"dmabuf": "a device's buffer (dma-buf)",
    b"fscontext": "a file system being set up (fsopen)",
}
_NAMESPACES = (b"mnt:", b"net:", b"pid:", b"user:", b"uts:", b"ipc:", b"cgroup:", b"time:")
_GPUS = (b"/dev/dri/", b"/dev/nvidia", b"/dev/kfd", b"/dev/dxg")


def unclaimed(found: Found) -> str:
    return found.complaint(f"{_name(found)}, which cannot be saved")


def _name(found: Found) -> str:
    link, mode = found.link, found.stat.st_mode
    if link.startswith(b"anon_inode:"):
        name = link.partition(b":")[2].strip(b"[]")
        known = (words for prefix, words in _ANONYMOUS.items() if name.startswith(prefix))
        return next(known, f"a kernel object of the type {shown(name)}")
    if link.startswith(_NAMESPACES):
        return f"a namespace ({shown(link)})"
    if link.startswith(_GPUS):
        return f"the GPU {shown(link)}"
    if stat.S_ISCHR(mode) or stat.S_ISBLK(mode):
        return f"the device {shown(link)}"
    return "a socket of an unusual family" if stat.S_ISSOCK(mode) else shown(link)
