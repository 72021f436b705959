"""Checks every byte of a store's generations."""

from __future__ import annotations

import time

import msgspec

from wpp_user.directory import Directory
from wpp_user.errors import NoSave, StoreDamaged
from wpp_user.firmware import Firmware
from wpp_user.reports import store, undo
from wpp_user.results import Listener
from wpp_user.state.unsealed import read_image

# A job that takes snapshots faster than they can be read may replace each of them meanwhile.
_ATTEMPTS = 5


class Verdict(msgspec.Struct):
    generation: int
    damage: str | None  # None if it is whole.
    stored_bytes: int
    seconds: float
    undo_damage: str | None = None  # To the logs and copies that take its files back.
    unrewindable: str | None = None  # Why its files cannot be rewound, be that damage or not.


def damage_in(firmware: Firmware, number: int, listener: Listener) -> str | None:
    try:
        with listener.working(f"checking {number}", firmware.progress):
            firmware.verify(number)
        read_image(firmware, number)
    except StoreDamaged as error:
        return str(error)
    return None


def _check_undo_record(directory: Directory, verdicts: list[Verdict]) -> None:
    problems = undo.verify(directory, (verdict.generation for verdict in verdicts))
    for verdict in verdicts:
        if problem := problems.get(verdict.generation):
            verdict.unrewindable = problem.reason
            verdict.undo_damage = problem.reason if problem.cause == "damaged" else None


def verify(directory: Directory, number: int | None, listener: Listener) -> list[Verdict]:
    """Oldest first. One that the running job replaces meanwhile is left out."""
    verdicts: list[Verdict] = []
    for _ in range(_ATTEMPTS):
        with store.open_saves(directory) as firmware:
            sizes = {each.number: each.stored_bytes for each in firmware.generations()}
            for each in reversed(sizes) if number is None else [number]:
                began = time.monotonic()
                try:
                    damage = damage_in(firmware, each, listener)
                except NoSave:
                    if number is not None:
                        raise
                else:
                    verdicts.insert(0, Verdict(each, damage, sizes[each], time.monotonic() - began))
        if verdicts:
            _check_undo_record(directory, verdicts)
            return verdicts
    raise NoSave(f"{directory} replaces its saves faster than they can be checked; raise --keep or --every")
