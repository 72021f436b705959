"""The job's calls that change files, as the tracer reports them. See native/tracer/file_calls.c."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

from wpp_native.process import ffi, lib

AT_FDCWD = -100
RENAME_NOREPLACE, RENAME_EXCHANGE = 1, 2

_CALL = ffi.new("struct file_call *")


class Action(IntEnum):
    OPEN = lib.FILE_OPEN
    CREATE = lib.FILE_CREATE
    LINK = lib.FILE_LINK
    REMOVE = lib.FILE_REMOVE
    RENAME = lib.FILE_RENAME
    OVERWRITE = lib.FILE_OVERWRITE
    ATTRIBUTES = lib.FILE_ATTRIBUTES
    UNKNOWN = lib.FILE_UNKNOWN
    SYNC = lib.FILE_SYNC
    LISTEN = lib.FILE_LISTEN
    TERMINAL = lib.FILE_TERMINAL


class FileCall(NamedTuple):
    action: int
    flags: int
    follows: bool  # A symbolic link at the end of `path`.
    rooted: bool  # Whether `directory` stands for the root.
    directory: int
    path: bytes  # If empty, the call is about `directory`, which may be any descriptor.
    other_directory: int
    other_path: bytes


def want(*, descriptors: bool, syncs: bool) -> None:
    """Calls with a path are reported from now on. These others are frequent, and only reported if wanted."""
    lib.tracer_want_file_calls(lib.WANT_NAMES | lib.WANT_DESCRIPTORS * descriptors | lib.WANT_SYNCS * syncs)


def skip_attributes_of(device: int, inode: int) -> None:
    lib.tracer_skip_file(device, inode)


def waiting_call(tid: int) -> FileCall | None:
    """None if the thread has been frozen since it was reported. It then makes the call again."""
    if not lib.tracer_file_call(tid, call := _CALL):
        return None
    return FileCall(
        call.action,
        call.flags,
        call.follows,
        call.rooted,
        call.directory,
        ffi.string(call.path),
        call.other_directory,
        ffi.string(call.other_path),
    )


def allow(tid: int, *, follow: bool) -> None:
    """With `follow`, the call's return is reported, and the thread waits there for `finish`."""
    lib.tracer_allow_file_call(tid, follow)


def finish(tid: int) -> None:
    lib.tracer_finish_file_call(tid)
