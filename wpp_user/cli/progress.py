"""A progress bar on standard error, for work that takes over half a second."""

from __future__ import annotations

import os
import termios
import threading
from contextlib import suppress

from wpp_user.cli.output import StandardError
from wpp_user.results import Progress
from wpp_user.text import size

_DELAY = 0.5
_REDRAW = 0.1
_LOCAL_MODES = 3


def is_screen_taken() -> bool:
    """Whether a program such as an editor draws on the terminal, so that a line of wpp's would garble it."""
    try:
        return not termios.tcgetattr(2)[_LOCAL_MODES] & termios.ICANON and _is_in_foreground()
    except termios.error:
        return False


def _is_in_foreground() -> bool:
    with suppress(OSError):
        return os.tcgetpgrp(2) == os.getpgrp()
    return False


class Bar:
    """The work never waits for it, not even while rich is being loaded."""

    def __init__(self, what: str, progress: Progress) -> None:
        self._what, self._progress = what, progress
        self._over, self._drawing = threading.Event(), threading.Lock()

    def __enter__(self) -> None:
        with suppress(RuntimeError):  # No more threads are allowed.
            threading.Thread(target=self._show, name="progress", daemon=True).start()

    def __exit__(self, *_: object) -> None:
        with self._drawing:
            self._over.set()
            StandardError.write("")

    def _show(self) -> None:
        if self._over.wait(_DELAY) or os.environ.get("TERM") == "dumb":
            return
        from rich.console import Console
        from rich.progress_bar import ProgressBar

        console = Console(stderr=True, highlight=False)
        while True:
            done, total = self._progress()
            figures = f" {size(done)} of {size(total)}" if total else ""
            with console.capture() as bar:
                console.print(ProgressBar(total or None, done, max(1, min(40, console.width - 36))), end="")
            with self._drawing:
                if self._over.is_set():
                    return
                if _is_in_foreground() and not is_screen_taken():
                    StandardError.write(f"{self._what} {bar.get()}{figures}", is_bar=True)
            self._over.wait(_REDRAW)
