"""The triggers, by name and by the thesis's numbers."""

from __future__ import annotations

from wpp_user.errors import UsageError
from wpp_user.text import shown

PERSIST, SNAPSHOT, RESET = "persist", "snapshot", "reset"
DEBUG = ("30", "40", "50", "60")
_BY_NUMBER = {"10": PERSIST, "20": RESET}


def parse(word: str) -> str:
    trigger = _BY_NUMBER.get(word, word)
    if trigger not in (PERSIST, SNAPSHOT, RESET, *DEBUG):
        raise UsageError(f"'{shown(word)}' is no trigger; use persist, snapshot, reset, or 10, 20, ... 60")
    return trigger
