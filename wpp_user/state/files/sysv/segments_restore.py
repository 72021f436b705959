"""Fills System V shared memory again, and attaches it."""

from __future__ import annotations

import mmap
import os
import stat
from functools import partial

from wpp_user.errors import RestoreFailed
from wpp_user.firmware import FileBytes, Region
from wpp_user.linux.fds import closing
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Blank, Restoring
from wpp_user.state.files import through_memory
from wpp_user.state.files.contents import begins_with_copy
from wpp_user.state.files.extents import chunks, copy_bytes, merged, whole_pages, without
from wpp_user.state.files.record import File, IpcObject, Segment
from wpp_user.state.files.rewind import set_aside
from wpp_user.state.files.sysv.segments import READ_ONLY, attachment
from wpp_user.state.files.sysv.tables import REMOVE, Row

_REMAP = 0o40000
_MAP_FIXED, _MREMAP_TO = 0x10, 3


def _segment(file: File) -> Segment:
    assert file.segment
    return file.segment


def described(file: File) -> IpcObject:
    mode = stat.S_IMODE(file.mode)
    return IpcObject("shm", file.inode, _segment(file).key, mode, file.uid, file.gid, file.size)


class SegmentRestore:
    def __init__(self, restoring: Restoring) -> None:
        self._restoring = restoring
        self._attached: set[tuple[int, int, int]] = set()

    def prepare(self, file: File, survivor: Row | None) -> None:
        if survivor:
            self._reuse(file, survivor)
        else:
            self._fill(file)

    def _fill(self, file: File) -> None:
        init, firmware = self._restoring.init, self._restoring.job.firmware
        start = init.remote.call("shmat", file.inode, 0, 0, what=f"attach {file}")
        with closing(os.open(f"/proc/{init.pid}/mem", os.O_WRONLY)) as memory:
            for offset, length in chunks(file.contents.extents, through_memory.WINDOW):
                with closing(os.memfd_create("wpp")) as scratch:
                    firmware.get_pages(file.contents.space, FileBytes(scratch), offset, offset + length)
                    copy_bytes(scratch, memory, [(offset, offset + length)], start)
        init.remote.call("shmdt", start)

    def _reuse(self, file: File, row: Row) -> None:
        """The segment has outlived the job, and may have been written to since the save."""
        restoring = self._restoring
        remote, policy = restoring.init.remote, restoring.policy.changed_files
        start = remote.call("shmat", file.inode, 0, READ_ONLY, what=f"attach {file}")
        now = restoring.closing(os.memfd_create("wpp"))
        os.ftruncate(now, whole_pages(file.size))
        for piece in through_memory.pieces([(remote, attachment(start, file.size))], True):
            through_memory.read_into(now, *piece)
        remote.call("shmdt", start)
        if begins_with_copy(restoring.job.firmware, file.contents, whole_pages(file.size), now):
            return
        if policy == "keep":
            restoring.job.warn(f"{file} has changed since the save, and is kept as it is.")
        elif row["nattch"] and not policy:
            raise RestoreFailed(
                f"{file} has changed since the save, and another program has it attached. "
                "Stop that program, or use --changed-files rewind."
            )
        else:
            saved = restoring.closing(os.memfd_create("wpp"))
            os.ftruncate(saved, whole_pages(file.size))
            restoring.job.firmware.get_pages(file.contents.space, FileBytes(saved, skip_zeros=True))
            restoring.last_steps.append(partial(self._rewind, file, now, saved))

    def _rewind(self, file: File, now: int, saved: int) -> None:
        job = self._restoring.job
        kept = set_aside(job.store, b"sysv-%d" % file.inode, now, 0)
        start = syscall("shmat", file.inode, 0, 0)
        try:
            syscall("madvise", start, whole_pages(file.size), mmap.MADV_REMOVE)
            with closing(os.open("/proc/self/mem", os.O_WRONLY)) as memory:
                copy_bytes(saved, memory, file.contents.extents, start)
        finally:
            syscall("shmdt", start)
        job.warn(f"{file} is as it was at the save again. What it held is in {kept}.")

    def attach(self, file: File, may_write: bool, blank: Blank, region: Region) -> None:
        """The regions of one attachment must come from one shmat, or shmdt would not take them all."""
        remote, segment, what = blank.remote, _segment(file), f"attach {file}"
        base, size = region.start - region.offset, whole_pages(file.size)
        if (blank.inner, file.inode, base) not in self._attached:
            self._attached.add((blank.inner, file.inode, base))
            own = (piece for piece in segment.pieces if piece[0] == blank.inner)
            spans = merged([(start, end) for _, start, end, offset in own if start - offset == base])
            flags = 0 if may_write else READ_ONLY
            if spans == [(base, base + size)]:
                remote.queue("shmat", file.inode, base, flags | _REMAP, what=what)
            else:
                for start, end in spans:
                    remote.queue(
                        "mmap", start, end - start, 0, mmap.MAP_PRIVATE | mmap.MAP_ANON | _MAP_FIXED, -1
                    )
                remote.run()
                shift = remote.call("shmat", file.inode, 0, flags, what=what) - base
                for start, end in spans:
                    remote.queue(
                        "mremap", start + shift, end - start, end - start, _MREMAP_TO, start, what=what
                    )
                for start, end in without([(base, base + size)], spans):
                    remote.queue("munmap", start + shift, end - start)
            if segment.removed:
                # It stays for as long as it is attached, and others can still attach it.
                remote.queue("shmctl", file.inode, REMOVE, 0, may_fail=True)
        remote.queue("mprotect", region.start, region.end - region.start, region.prot, what=what)
