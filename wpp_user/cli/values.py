"""Values as people type them. Each function is a type for argparse."""

from __future__ import annotations

import re
import signal
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import TypeVar

from wpp_user.text import shown

T = TypeVar("T")

_NUMBER = r"(\d+\.?\d*|\.\d+)"
_SECONDS = {
    name: length
    for names, length in (
        ("us µs", 1e-6),
        ("ms msec millisecond milliseconds", 1e-3),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
    )
    for name in names.split()
}
_LONGEST_TIME = 3650 * 86400
_BYTES = {"b": 1} | {
    letter + ending: base**power
    for power, letter in enumerate("kmgt", 1)
    for ending, base in (("", 1024), ("i", 1024), ("ib", 1024), ("b", 1000))
}


def _amount(text: str, units: dict[str, float] | dict[str, int], what: str, examples: str) -> float:
    if re.fullmatch(_NUMBER, text.strip()):
        raise ArgumentTypeError(f"'{text.strip()}' needs a unit, as in {examples}")
    part = rf"{_NUMBER}\s*([^\W\d]+)\s*"
    parts = re.findall(part, text.lower())
    if not parts or re.sub(part, "", text).strip() or any(unit not in units for _, unit in parts):
        raise ArgumentTypeError(f"'{shown(text)}' is not a {what}; write it like {examples}")
    return sum(float(number) * units[unit] for number, unit in parts)


def time(text: str) -> float:
    """In seconds."""
    seconds = _amount(text, _SECONDS, "time", "100ms, 1.5s or 2min")
    if seconds > _LONGEST_TIME:
        raise ArgumentTypeError(f"'{shown(text)}' is over ten years")
    return seconds


def size(text: str) -> int:
    """In bytes. As for dd, 1G and 1GiB are 1024³, and 1GB is 1000³."""
    return round(min(_amount(text, _BYTES, "size", "512M or 4GiB"), 2.0**63))


def count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", text) or not int(text):
        raise ArgumentTypeError(f"'{shown(text)}' is not a whole number above zero")
    return int(text)


def signal_number(text: str) -> int:
    name = text.strip().upper().removeprefix("SIG")
    number = 0
    if re.fullmatch(r"[0-9]{1,2}", name):
        number = int(name)
    elif match := re.fullmatch(r"(RTMIN|RTMAX)([+-][0-9]{1,2})", name):
        number = signal.Signals["SIG" + match[1]] + int(match[2])
        number *= number >= signal.SIGRTMIN
    elif "SIG" + name in signal.Signals.__members__:
        number = signal.Signals["SIG" + name].value
    if number not in signal.valid_signals():
        raise ArgumentTypeError(f"'{shown(text)}' is not a signal; `kill -l` lists them")
    return number


def signal_numbers(text: str) -> tuple[int, ...]:
    return () if _is_none(text) else tuple(dict.fromkeys(map(signal_number, text.split(","))))


def or_none(parse: Callable[[str], T]) -> Callable[[str], T | None]:
    return lambda text: None if _is_none(text) else parse(text)


def _is_none(text: str) -> bool:
    return text.lower() in ("none", "off")
