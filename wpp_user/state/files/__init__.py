"""Everything with an inode that the job maps, executes, stands in or has open. See docs/files.md."""

from wpp_user.state.files.background import survey
from wpp_user.state.files.capture import FileCapture
from wpp_user.state.files.record import Files
from wpp_user.state.files.restore import FileRestore

__all__ = ["FileCapture", "FileRestore", "Files", "survey"]
