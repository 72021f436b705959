"""The one way into the firmware. It logs events on request, and words what goes wrong in them."""

from __future__ import annotations

import errno
from collections.abc import Callable, Sized

from fpga_backend import device
from fpga_backend.errors import BackendError, Damaged, Fault, Missing
from wpp_native.storage import lib
from wpp_user import text
from wpp_user.errors import NoSave, StoreDamaged, StoreError, WppError
from wpp_user.firmware.events import Event, Init, Result
from wpp_user.firmware.state import Sealed

Log = Callable[[str], None]

_ACTIONS = {lib.OP_READ: "read", lib.OP_WRITE: "write to", lib.OP_FLUSH: "flush", lib.OP_RESIZE: "resize"}


class Mailbox:
    """An event runs on the thread that posts it, as a firmware call does on the CPU that makes it."""

    def __init__(self, path: bytes, init: Init) -> None:
        self._name = text.shown(path)
        self.event_log: Log | None = None
        self.command_log: Log | None = None
        self._closed = False
        try:
            self.state = init.run(path)
        except BackendError as error:
            raise self._worded(error, None) from None

    def close(self) -> None:
        self._closed = True
        self.state.store.close()

    def post(self, event: Event[Result]) -> Result:
        if self._closed:
            raise StoreError(f"{self._name} is closed.")
        if log := self.event_log:
            log(f"firmware: {_summary(event)}")
        if event.frees_slots:
            self.state.sealed = None
        try:
            return event.run(self.state)
        except BackendError as error:
            if isinstance(error, Fault):
                self.state.recover()
            number = event.reads(self.state)
            if isinstance(error, Damaged) and number is not None and self.state.store.was_recycled(number):
                raise NoSave(
                    f"the running job replaced generation {number} of {self._name} meanwhile."
                ) from None
            raise self._worded(error, number) from None
        finally:
            if log := self.command_log:
                for line in self.state.store.device.trace(True):
                    log(f"device: {line}")

    def _worded(self, error: BackendError, number: int | None) -> WppError:
        if isinstance(error, Damaged):
            part = "" if number is None else f"generation {number} of "
            return StoreDamaged(f"{part}{self._name} is damaged: {error}.")
        if not isinstance(error, Fault):
            return (NoSave if isinstance(error, Missing) else StoreError)(f"{self._name} {error}")
        if error.errno == errno.ETIMEDOUT:
            return StoreError(
                f"the disk of {self._name} made no progress for {device.STALL_SECONDS:g} s. "
                "Check it; earlier saves are untouched."
            )
        if error.operation == lib.OP_RESIZE and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            store = self.state.store
            way_out = "Use a larger device" if store.fixed else "Free some space there"
            return StoreError(
                f"{self._name} needs {text.size(max(store.slots.missing_bytes(), lib.SLOT_BYTES))} more: "
                f"{error}. {way_out}, or keep fewer generations with --keep."
            )
        return StoreError(f"cannot {_ACTIONS.get(error.operation, 'use')} {self._name}: {error}.")


def _summary(event: Event[Result]) -> str:
    """Batches appear by their length only: they are long, and may hold the job's secrets."""
    parts = [type(event).__name__]
    for name in event.__struct_fields__:
        value = getattr(event, name)
        if isinstance(value, Sealed):
            parts.append(name)
        elif isinstance(value, Sized):
            parts.append(f"{name}[{len(value)}]")
        else:
            parts.append(f"{name}={value:#x}" if name in ("start", "end") else f"{name}={value}")
    return " ".join(parts)
