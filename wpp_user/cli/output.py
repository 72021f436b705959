"""A command's messages and its end. This is on the way to a trigger, so it imports little."""

from __future__ import annotations

import os
import stat
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress

from wpp_user.api import Job
from wpp_user.errors import FAILED, WppError
from wpp_user.light import TYPE_CHECKING
from wpp_user.results import Listener, Outcome, Progress, Restored, Saved
from wpp_user.text import appending_to, duration, explain, quoted, size

if TYPE_CHECKING:
    from typing import NoReturn

_SIGINT, _SIGPIPE = 2, 13
ERASE_LINE = "\r\x1b[K"


class StandardError:
    """Unbuffered, so that any thread may write and nothing is left to flush."""

    holds_bar = False

    @classmethod
    def write(cls, text: str, *, is_bar: bool = False) -> None:
        text, cls.holds_bar = ERASE_LINE * cls.holds_bar + text, is_bar
        with suppress(OSError):
            data, found = text.encode(sys.getfilesystemencoding(), "backslashreplace"), os.fstat(2)
            if stat.S_ISREG(found.st_mode) and os.lseek(2, 0, os.SEEK_CUR) < found.st_size:
                # After `1<> out 2>&1`, what lies ahead is the job's output.
                os.pwrite(2, data, found.st_size)
            else:
                os.write(2, data)


def say(message: str) -> None:
    StandardError.write(f"{os.path.basename(sys.argv[0])}: {message}\n")


def conclude(work: Callable[[], int]) -> NoReturn:
    """Ends the process with the work's status, or by the signal that a negative one names."""
    try:
        status = _status_of(work)
    except KeyboardInterrupt:
        status = -_SIGINT
    if status < 0:
        from wpp_user.supervisor.relay import end_as

        status = end_as(status)
    # The interpreter would take longer to tidy up than a save does.
    os._exit(status)


def _status_of(work: Callable[[], int]) -> int:
    try:
        try:
            return work()
        except SystemExit as exit:
            return int(exit.code or 0)
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except BrokenPipeError:
        return -_SIGPIPE
    except Exception as error:
        if os.environ.get("WPP_DEBUG"):
            sys.excepthook(type(error), error, error.__traceback__)
        say(str(error) if isinstance(error, WppError) else explain(error))
        return error.status if isinstance(error, WppError) else FAILED


def print_json(value: object) -> None:
    import json

    print(json.dumps(value))


def option_for(job: Job) -> str:
    """How to name it on a command line."""
    option, value = ("--name", job.name) if job.name else ("--store", job.store)
    return option + ("=" if value.startswith("-") else " ") + quoted(value)


def saved_line(job: object, saved: Saved) -> str:
    new = f" ({size(saved.written_bytes)} new)" if saved.written_bytes < saved.stored_bytes else ""
    figures = f"{size(saved.stored_bytes)}{new} in {duration(saved.seconds)}"
    return f"saved {job} as generation {saved.generation}: {figures}"


def outcome_line(outcome: Outcome) -> str:
    if outcome.saved:
        return saved_line(outcome.job, outcome.saved)
    return f"{outcome.job}: " + (str(outcome.error).replace("\n", " ") if outcome.error else "done")


def _output_files() -> dict[int, bytes]:
    paths = {}
    for stream in (1, 2):
        with suppress(OSError):
            if stat.S_ISREG((found := os.fstat(stream)).st_mode) and found.st_nlink:
                paths[stream] = os.readlink(b"/proc/self/fd/%d" % stream)
    return paths


class Printer(Listener):
    def __init__(self, job: Job, *, quiet: bool = False, verbose: bool = False) -> None:
        self._job, self._quiet = job, quiet
        self._verbose = verbose or bool(os.environ.get("WPP_DEBUG"))
        self._output_files = _output_files()  # Now, as a supervisor lets go of its streams.

    def warn(self, message: str) -> None:
        say(message)

    def inform(self, message: str) -> None:
        if not self._quiet:
            say(message)

    def note(self, message: str) -> None:
        if self._verbose:
            say(message)

    def working(self, what: str, progress: Progress) -> AbstractContextManager[object]:
        if self._quiet or not os.isatty(2):
            return nullcontext()
        from wpp_user.cli.progress import Bar

        return Bar(what, progress)

    def persisted(self, saved: Saved) -> None:
        if not self._quiet:
            command = f"wpp-restore {option_for(self._job)} {appending_to(self._output_files)}"
            say(f"{saved_line(self._job, saved)}. To go on: {command.rstrip()}")

    def restored(self, restored: Restored) -> None:
        from wpp_user.cli.progress import is_screen_taken

        if not self._quiet and not is_screen_taken():
            which = f"generation {restored.generation}, saved {duration(restored.away_seconds)} ago"
            figures = f"{size(restored.stored_bytes)} in {duration(restored.seconds)}"
            say(f"restored {self._job} from {which}: {figures}")
