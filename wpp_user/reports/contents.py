"""What a save holds."""

from __future__ import annotations

import mmap
import os
from typing import Any, Literal

import msgspec

from wpp_user import firmware as firmwares
from wpp_user.directory import Directory
from wpp_user.firmware import Firmware
from wpp_user.linux import arch
from wpp_user.reports import set_aside, store, undo
from wpp_user.reports.set_aside import SetAside
from wpp_user.reports.undo import Undo
from wpp_user.state import regions
from wpp_user.state.image import Image, decode
from wpp_user.state.memory import Memory
from wpp_user.state.tree import Node

_PERMISSIONS = (("r", mmap.PROT_READ), ("w", mmap.PROT_WRITE), ("x", mmap.PROT_EXEC))


class Generation(msgspec.Struct):
    number: int
    saved: float | None  # In seconds since 1970; None if damage has left nothing but the number.
    stored_bytes: int
    written_bytes: int  # What was new in it.
    phases: dict[str, float]  # Where the save's seconds went, in order.


class Thread(msgspec.Struct):
    tid: int
    name: str


class Descriptor(msgspec.Struct):
    number: int
    id: int  # The same for those that dup() or fork() made from one another.
    kind: str
    description: str


class Region(msgspec.Struct):
    start: int
    end: int
    permissions: str  # As in /proc/PID/maps.
    name: str
    offset: int
    stored_bytes: int


class Process(msgspec.Struct):
    pid: int  # IDs are those that the job sees.
    parent: int
    name: str
    state: Literal["running", "stopped", "zombie"]
    executable: str | None = None
    directory: str | None = None
    threads: list[Thread] = []
    descriptors: list[Descriptor] = []
    regions: list[Region] = []


class File(msgspec.Struct):
    name: str
    kind: str
    size_bytes: int
    stored_bytes: int  # Of the copy that the save keeps, as of code, shared memory and deleted files.


class Contents(msgspec.Struct):
    store: str
    generations: list[Generation]  # Oldest first.
    generation: int  # The one that the other fields are about.
    command: list[str]
    started: float
    restores: int
    host: str
    kernel: str
    options: dict[str, Any]
    processes: list[Process]  # Parents first.
    files: list[File]
    undo: Undo | None = None
    set_aside: SetAside | None = None


class _Note(msgspec.Struct):
    phases: dict[str, float] = {}


def inspect(directory: Directory, number: int | None) -> Contents:
    with store.open_saves(directory) as firmware:
        generations = list(map(_generation, firmware.generations()))
        number = generations[-1].number if number is None else number
        firmware.restore_from_device(number)
        image = decode(firmware.read_metadata())
        options = msgspec.structs.asdict(image.options)
        found = Contents(
            os.fsdecode(directory.path),
            generations,
            number,
            list(map(os.fsdecode, image.origin.argv)),
            image.origin.started_ns / 1e9,
            image.origin.restores,
            image.machine.host,
            image.machine.kernel,
            {
                name: os.fsdecode(value) if isinstance(value, bytes) else value
                for name, value in options.items()
            },
            [_process(firmware, image, node) for node in image.tree],
            [
                File(str(file), file.kind, file.size, _stored(firmware, file.contents.space))
                for file in image.files.files
            ],
        )
    found.undo, found.set_aside = undo.preview(directory, number), set_aside.measure(directory)
    return found


def _stored(firmware: Firmware, space: int, *range: int) -> int:
    return firmware.stored_pages(space, *range) * arch.PAGE if space else 0


def _generation(saved: firmwares.Generation) -> Generation:
    try:
        note = msgspec.json.decode(saved.note, type=_Note)
    except (msgspec.DecodeError, UnicodeError):
        note = _Note()
    when = saved.time_ns / 1e9 or None
    return Generation(saved.number, when, saved.stored_bytes, saved.written_bytes, note.phases)


def _process(firmware: Firmware, image: Image, node: Node) -> Process:
    saved = image.processes.get(node.pid)
    if not saved:
        return Process(node.pid, node.parent, os.fsdecode(node.name), "zombie")
    table = image.descriptors.tables.get(node.pid, [])
    records = [image.descriptors.descriptions[each.id].record for each in table]
    return Process(
        node.pid,
        node.parent,
        os.fsdecode(node.name),
        "stopped" if node.stopped else "running",
        os.fsdecode(image.files.path(saved.memory.executable)),
        os.fsdecode(image.files.path(saved.directory)),
        [Thread(each.tid, os.fsdecode(each.name)) for each in saved.threads],
        [
            Descriptor(each.number, each.id, str(record.__struct_config__.tag), record.describe())
            for each, record in zip(table, records, strict=True)
        ],
        [
            Region(
                region.start,
                region.end,
                _permissions(region),
                image.files.describe(region.file) if region.file else _anonymous_name(saved.memory, region),
                region.offset,
                _stored(firmware, saved.memory.space, region.start, region.end),
            )
            for region in firmware.regions(saved.memory.space)
        ],
    )


def _permissions(region: firmwares.Region) -> str:
    letters = "".join(letter if region.prot & bit else "-" for letter, bit in _PERMISSIONS)
    return letters + ("s" if region.flags & regions.SHARED else "p")


def _anonymous_name(memory: Memory, region: firmwares.Region) -> str:
    if region.flags & regions.GROWS_DOWN:
        return "[stack]"
    if region.start < memory.brk <= region.end:
        return "[heap]"
    names = (name for start, end, name in memory.names if start <= region.start < end)
    return next((f"[anon:{os.fsdecode(name)}]" for name in names), "")
