"""Decides what becomes of a named file that may have changed since the save. Changes nothing."""

from __future__ import annotations

import os
import stat
from enum import Enum, auto
from typing import NamedTuple

from wpp_user import text
from wpp_user.linux.fds import closing, through
from wpp_user.state.context import Restoring
from wpp_user.state.files import record
from wpp_user.state.files.contents import begins_with_copy, digest, samples
from wpp_user.state.files.inodes import open_to_read, version
from wpp_user.state.files.paths import Place, may_create_in, may_have, nearest_directory
from wpp_user.state.files.record import File

_KEEP = "--changed-files keep"
_RISK = "which can corrupt its results"
_REWIND = "--changed-files rewind"


class Action(Enum):
    USE = auto()  # The file that is there.
    STAND_IN = auto()  # A nameless file with the saved bytes, if there are any.
    CREATE = auto()  # The same under its name.
    CUT = auto()  # The file that is there, cut back to its saved length.
    REWIND = auto()  # The file that is there, with the saved bytes put back.
    REFUSE = auto()


class Verdict(NamedTuple):
    action: Action
    message: str = ""  # For the user.
    unchanged: bool = False


class Change(Enum):
    NONE = ""
    GREW = "has grown"
    OTHER = "has changed"
    UNSURE = "may have changed (it is too large to compare, and its timestamps differ)"


def _refuse(file: File, fault: str, way_out: str) -> Verdict:
    return Verdict(Action.REFUSE, f"{file} {fault}. {way_out}.")


def _copy_serves(file: File) -> bool:
    """A running program would have kept the old bytes of such a file too."""
    return bool(file.contents.space and file.uses & record.MAPS and not file.uses & record.CHANGES)


def _old_code(file: File, fault: str) -> Verdict:
    return Verdict(Action.STAND_IN, f"{file} {fault}; the job goes on with the saved copy.")


def judge_missing(restoring: Restoring, file: File) -> Verdict:
    policy, has_copy = restoring.policy.changed_files, bool(file.contents.space)
    place, _ = nearest_directory(b"", file.path)
    with closing(place.handle):
        creatable = may_create_in(place) and not os.path.lexists(file.path) and not file.device
    if file.kind == "kernel":
        creatable = False
    elif file.parents is not None and creatable:
        return Verdict(Action.CREATE, unchanged=True)
    if _copy_serves(file):
        return _old_code(file, "is gone")
    # A job that went on in an empty file would leave zeros where its output was.
    leaves_a_hole = file.is_regular and file.size and file.uses & (record.WRITES | record.UPDATES)
    if file.device or (
        (file.uses & record.MAPS or leaves_a_hole or file.temporary) and file.is_regular and not has_copy
    ):
        return _refuse(file, "is missing, and the save has no copy of it", "Put it back")
    rewindable = has_copy or not file.is_regular or file.uses & record.CHANGES == record.APPENDS
    if policy == "keep" or (policy and rewindable):
        how = "with its saved contents" if has_copy else "empty"
        if creatable and (file.uses & record.CHANGES or has_copy or not file.is_regular):
            return Verdict(Action.CREATE, f"{file} was missing, and is made again, {how}.", has_copy)
        return Verdict(Action.STAND_IN, f"{file} is missing; the job gets a nameless file, {how}.")
    way_out = (
        f"{_REWIND} to make it again from the save"
        if has_copy
        else f"{_KEEP} to go on with an empty one, {_RISK}"
    )
    return _refuse(file, "is missing", f"Put it back, or use {way_out}")


def judge_unusable(file: File, fault: str) -> Verdict:
    return _old_code(file, fault) if _copy_serves(file) else _refuse(file, fault, "Put the job's file back")


def judge(restoring: Restoring, file: File, place: Place) -> Verdict:
    found = place.stat
    if stat.S_IFMT(found.st_mode) != stat.S_IFMT(file.mode) or found.st_rdev != file.device:
        return judge_unusable(file, "is now another kind of file")
    if file.kind == "kernel" or file.device:
        return Verdict(Action.USE) if place.direct else judge_unusable(file, "is now a symbolic link")
    if not may_have(file, place):
        return judge_unusable(file, "was replaced by a file that the job may have no right to")
    if file.is_regular and not file.uses and file.temporary:
        return _judge_closed(restoring, file, place)
    if not file.is_regular or not file.uses:
        return Verdict(Action.USE)
    if fault := _denial(file, place):
        return judge_unusable(file, fault)
    change = _compare(restoring, file, place)
    if change is Change.NONE:
        return Verdict(Action.USE, unchanged=True)
    policy = restoring.policy.changed_files
    if file.uses & record.CHANGES:
        return _judge_written(file, place, change, policy)
    if file.uses & record.MAPS:
        return _judge_mapped(file, place, change, policy)
    if place.is_inode_of(file) or change is Change.GREW:
        # A running program would have met the same.
        return _kept(file, change) if change is not Change.GREW else Verdict(Action.USE)
    if policy == "keep":
        return _kept(file, change)
    return _refuse(
        file, f"was replaced, and {change.value}", f"Put it back, or use {_KEEP} to read on in it, {_RISK}"
    )


def _judge_closed(restoring: Restoring, file: File, place: Place) -> Verdict:
    """On another node, a temporary file of that name may be another job's."""
    change, policy = _compare(restoring, file, place), restoring.policy.changed_files
    if change is Change.NONE or place.is_inode_of(file) or not file.contents.space:
        return Verdict(Action.USE, unchanged=change is Change.NONE)
    if policy:
        return _kept(file, change) if policy == "keep" else Verdict(Action.REWIND)
    way_out = f"Move it away, or use {_REWIND} to set it aside"
    return _refuse(file, "is not the temporary file that the job has made", way_out)


def _denial(file: File, place: Place) -> str | None:
    path = through(place.handle)
    mount = os.fstatvfs(place.handle).f_flag
    if file.uses & record.RUNS and mount & os.ST_NOEXEC:
        return "is on a file system that forbids execution"
    if file.uses & record.CHANGES and mount & os.ST_RDONLY:
        return "is on a read-only file system"
    needed = (os.W_OK if file.uses & record.CHANGES else 0) | (
        os.R_OK if file.uses & (record.READS | record.MAPS) else 0
    )
    # A program may take away its own rights to a file that it has open.
    own = place.stat.st_uid == os.geteuid() and place.stat.st_mode == file.mode
    return None if own or os.access(path, needed) else "may no longer be opened as the job had it"


def _compare(restoring: Restoring, file: File, place: Place) -> Change:
    found, contents = place.stat, file.contents
    untouched = found.st_ino == file.inode and version(found) == (file.size, file.modified, file.changed)
    # After a power cut, the job's own writes may be on the disk while their timestamps are not.
    if (
        untouched
        and contents.settled
        and not file.uses & record.CHANGES
        and (file.temporary or file.parents is None)
    ):
        return Change.NONE
    if file.path in restoring.as_saved and (found.st_size, found.st_mtime_ns) == (file.size, file.modified):
        return Change.NONE
    if found.st_size < file.size:
        return Change.OTHER
    exact = bool(contents.space) or contents.digest is not None
    try:
        with closing(open_to_read(through(place.handle))) as fd:
            if contents.space:
                same = begins_with_copy(restoring.job.firmware, contents, file.size, fd)
            elif contents.digest is not None:
                same = digest(fd, file.size) == contents.digest
            elif contents.samples is not None:
                same = samples(fd, file.size) == contents.samples
            else:
                same = place.is_inode_of(file)
    except (PermissionError, BlockingIOError):
        same, exact = place.is_inode_of(file), False
    if not same:
        return Change.OTHER
    if found.st_size > file.size:
        return Change.GREW
    # A careful copy keeps the time of the last write. In the file itself, that time can be set back.
    is_log = file.uses & ~record.READS == record.APPENDS
    copied = not place.is_inode_of(file) and (found.st_mtime_ns == file.modified or is_log)
    return Change.NONE if exact or untouched or copied else Change.UNSURE


def _kept(file: File, change: Change) -> Verdict:
    return Verdict(Action.USE, f"{file} {change.value} since the save; the job goes on with it as it is.")


def _judge_written(file: File, place: Place, change: Change, policy: str | None) -> Verdict:
    uses, grew = file.uses, change is Change.GREW
    if grew and uses & record.CHANGES == record.APPENDS and policy != "rewind":
        return Verdict(Action.USE)
    if policy == "keep":
        return _kept(file, change)
    if grew and (policy or not uses & ~(record.WRITES | record.APPENDS)):
        return Verdict(Action.CUT)
    if policy and file.contents.space:
        return Verdict(Action.REWIND)
    fault = f"{change.value} since the save"
    if grew:
        fault += f", by {text.size(place.stat.st_size - file.size)}"
    keep = f"{_KEEP} goes on with it as it is, {_RISK}"
    if grew or file.contents.space:
        return _refuse(file, fault, f"Use {_REWIND} to set the changes aside; {keep}")
    return _refuse(file, fault, f"{_REWIND} needs a copy, and the save has none; {keep}")


def _judge_mapped(file: File, place: Place, change: Change, policy: str | None) -> Verdict:
    fault = f"{change.value} since the save"
    # Whoever writes to a file in place means its shared mappings to follow.
    follows = file.uses & record.SHARES and not file.uses & record.RUNS and place.is_inode_of(file)
    if file.contents.space and (not follows or policy == "rewind"):
        return _old_code(file, fault)
    if policy == "keep" and (not file.uses & record.RUNS or change is Change.UNSURE):
        return _kept(file, change)
    if file.contents.space:
        return _refuse(file, fault, f"Use {_REWIND} to map the saved copy; {_KEEP} maps it as it is, {_RISK}")
    way_out = "Put the old file back" + ("" if file.uses & record.RUNS else f", or use {_KEEP}, {_RISK}")
    return _refuse(file, f"{fault}. The job has it mapped, and it was too large to keep", way_out)
