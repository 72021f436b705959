"""The errors that wpp reports. A message names the thing, its cause and the way out."""

from __future__ import annotations

PERSISTED = 75
FAILED = 125


class WppError(Exception):
    """The base of every error that wpp raises on purpose."""

    status = FAILED


class UsageError(WppError):
    """The command line or an argument makes no sense."""

    status = 2


class ProgramNotRunnable(WppError):
    """The program exists but cannot be executed."""

    status = 126


class ProgramNotFound(WppError):
    """There is no such program."""

    status = 127


class NoSuchJob(WppError):
    """No job fits, or several do and none was named."""


class NotRunning(WppError):
    """The job has no supervisor to talk to."""


class AlreadyRunning(WppError):
    """Another supervisor holds the store."""


class StoreError(WppError):
    """The store cannot be used: it is foreign, unsafe, full, too new, or its device failed."""


class StoreDamaged(StoreError):
    """Bytes in the store do not match their checksum."""


class NoSave(StoreError):
    """The store holds no generation that could be resumed."""


class SaveFailed(WppError):
    """A save did not commit. The job runs on and earlier generations are whole."""


class Unsupported(SaveFailed):
    """The job holds something that cannot be saved."""


class RestoreFailed(WppError):
    """A restore was refused or failed. None of the program ran, and the save is untouched."""


class FilesAhead(RestoreFailed):
    """The job's files are ahead of the save, and it was asked to start afresh in that case."""
