"""Brings System V shared memory back under its IDs. The job's init makes the calls."""

from __future__ import annotations

import mmap
import os
import stat
import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from wpp_user.errors import RestoreFailed
from wpp_user.firmware import FileBytes, Region
from wpp_user.linux.fds import closing
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Blank, Restoring
from wpp_user.state.files import sysv, through_memory
from wpp_user.state.files.contents import begins_with_copy
from wpp_user.state.files.extents import chunks, copy_bytes, merged, whole_pages, without
from wpp_user.state.files.paths import take_from_init
from wpp_user.state.files.record import File, Segment
from wpp_user.state.files.rewind import set_aside

_NEXT_ID = "/proc/sys/kernel/shm_next_id"
_CREATE_NEW, _NO_RESERVE, _REMAP = 0o3000, 0o10000, 0o40000
_REMOVE, _SET = 0, 1
_NEW_IPC_NAMESPACE = 0x08000000
_MAP_FIXED, _MREMAP_TO = 0x10, 3
_SLOTS = 1 << 15  # Two IDs that are equal modulo this cannot exist side by side.


def _segment(file: File) -> Segment:
    assert file.segment
    return file.segment


class SegmentRestore:
    def __init__(self, restoring: Restoring, files: list[File]) -> None:
        self._restoring = restoring
        self._files = [file for file in files if file.kind == "sysv"]
        self._attached: set[tuple[int, int, int]] = set()
        self._tables = restoring.job.part(sysv.Tables)
        self._rows = self._tables.segments() if self._files else {}

    def _survives(self, file: File) -> bool:
        row, segment = self._rows.get(file.inode), _segment(file)
        if not row or (segment.removed and not row["nattch"]):
            return False
        saved = segment.key, file.size, file.uid, stat.S_IMODE(file.mode)
        return (row["key"], row["size"], row["uid"], row["perms"] & 0o777) == saved

    def _needs_namespace(self) -> bool:
        missing = [file for file in self._files if not self._survives(file)]
        slots = {id % _SLOTS for id in self._rows}
        keys = {row["key"] for row in self._rows.values()} - {0}
        taken = any(file.inode % _SLOTS in slots or _segment(file).key in keys for file in missing)
        return taken or (bool(missing) and not os.access(_NEXT_ID, os.W_OK))

    def obstacles(self) -> Iterator[str]:
        if self._needs_namespace() and not self._restoring.job.isolated:
            yield f"{self._files[0]} can get its ID back only where namespaces are allowed."

    def prepare(self) -> None:
        private = self._needs_namespace()
        if private:
            self._enter_namespace()
        for file in self._files:
            if private or not self._survives(file):
                self._create(file, private)
            else:
                self._reuse(file)
            self._tables.restored.add(file.inode)

    def _enter_namespace(self) -> None:
        restoring = self._restoring
        restoring.init.remote.call("unshare", _NEW_IPC_NAMESPACE, what="make an IPC namespace")
        self._tables.private = {
            table: take_from_init(restoring, f"/proc/sysvipc/{table}".encode(), os.O_RDONLY)
            for table in sysv.TABLES
        }
        restoring.job.warn(
            "the job's System V shared memory is now in an IPC namespace of its own, to keep its IDs. "
            "Programs outside the job cannot reach it."
        )

    def _create(self, file: File, private: bool) -> None:
        remote, what = self._restoring.init.remote, f"make {file} again"
        setting = remote.call("open", _NEXT_ID.encode(), os.O_WRONLY, what=what)
        text = b"%d" % file.inode
        remote.queue("write", setting, text, len(text), what=what)
        remote.queue("close", setting)
        flags = _CREATE_NEW | _NO_RESERVE | 0o600
        made = remote.queue("shmget", _segment(file).key, file.size, flags, what=what)
        remote.run()
        if not private:
            self._restoring.on_failure.callback(_remove, made.result)
        if made.result != file.inode:
            raise RestoreFailed(f"another program has just taken the ID of {file}. Try again.")
        self._fill(file)
        owner = struct.pack("iIIIII", 0, file.uid, file.gid, 0, 0, stat.S_IMODE(file.mode))
        remote.call("shmctl", file.inode, _SET, owner.ljust(112, b"\0"), what=what)

    def _fill(self, file: File) -> None:
        init, firmware = self._restoring.init, self._restoring.job.firmware
        start = init.remote.call("shmat", file.inode, 0, 0, what=f"attach {file}")
        with closing(os.open(f"/proc/{init.pid}/mem", os.O_WRONLY)) as memory:
            for offset, length in chunks(file.contents.extents, through_memory.WINDOW):
                with closing(os.memfd_create("wpp")) as scratch:
                    firmware.get_pages(file.contents.space, FileBytes(scratch), offset, offset + length)
                    copy_bytes(scratch, memory, [(offset, offset + length)], start)
        init.remote.call("shmdt", start)

    def _reuse(self, file: File) -> None:
        """The segment has outlived the job, and may have been written to since the save."""
        restoring = self._restoring
        remote, policy = restoring.init.remote, restoring.policy.changed_files
        start = remote.call("shmat", file.inode, 0, sysv.READ_ONLY, what=f"attach {file}")
        now = restoring.closing(os.memfd_create("wpp"))
        os.ftruncate(now, whole_pages(file.size))
        for piece in through_memory.pieces([(remote, sysv.attachment(start, file.size))], True):
            through_memory.read_into(now, *piece)
        remote.call("shmdt", start)
        if begins_with_copy(restoring.job.firmware, file.contents, whole_pages(file.size), now):
            return
        if policy == "keep":
            restoring.job.warn(f"{file} has changed since the save, and is kept as it is.")
        elif self._rows[file.inode]["nattch"] and not policy:
            raise RestoreFailed(
                f"{file} has changed since the save, and another program has it attached. "
                "Use --changed-files keep or --changed-files rewind."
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
            flags = 0 if may_write else sysv.READ_ONLY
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
                remote.queue("shmctl", file.inode, _REMOVE, 0, may_fail=True)
        remote.queue("mprotect", region.start, region.end - region.start, region.prot, what=what)


def _remove(id: int) -> None:
    with suppress(OSError):
        syscall("shmctl", id, _REMOVE, 0)
