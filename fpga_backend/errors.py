"""What goes wrong down here. A reason reads as the rest of a sentence that begins with the store's name."""

from __future__ import annotations

import errno
import os

from wpp_native.storage import lib


class BackendError(Exception):
    """The base of this package's errors."""


class Refused(BackendError):
    """The device must not or cannot be used as it is."""


class Damaged(BackendError):
    """Stored bytes are not what was written."""


class Missing(BackendError):
    """There is no such store or generation."""


class Fault(BackendError):
    """An operation of the C failed."""

    def __init__(self, operation: int, error: int) -> None:
        super().__init__(os.strerror(error))
        self.operation = operation
        self.errno = error


def check(fault: int) -> None:
    """Raises what a result of the C stands for."""
    if not fault:
        return
    operation, error = divmod(fault, 1 << 16)
    if operation == lib.OP_CHECK:
        raise Damaged("a checksum does not match" if error == errno.EBADMSG else "a table is malformed")
    if (operation, error) == (lib.OP_READ, errno.ENODATA):
        raise Damaged("it was truncated")
    raise Fault(operation, error)
