"""Everything with an inode that the job maps, executes, stands in or has open. See docs/files.md."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from wpp_user.state.files.background import survey
    from wpp_user.state.files.capture import FileCapture
    from wpp_user.state.files.record import Files
    from wpp_user.state.files.restore import FileRestore
else:
    _MODULES = {"survey": "background", "FileCapture": "capture", "Files": "record", "FileRestore": "restore"}

    def __getattr__(name):
        """Loads on first use: a job's start needs only `disks`, and should not wait for the rest."""
        if name not in _MODULES:
            raise AttributeError(name)
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


__all__ = ["FileCapture", "FileRestore", "Files", "survey"]
