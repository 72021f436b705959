"""Keeps users' text from being read as anything else by a shell or by systemd."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable

from wpp_user.errors import UsageError
from wpp_user.text import shown

_PLAIN = re.compile(rb"[\w@+=:,./-]+")


def _is_printable(raw: bytes) -> bool:
    return raw.decode(errors="surrogateescape").isprintable()


def _escaped(raw: bytes, quote: str) -> str:
    """As between C's quotes, which bash and systemd both read."""

    def spell(char: str) -> str:
        if char in (quote, "\\"):
            return "\\" + char
        if char.isprintable():
            return char
        return "".join(f"\\x{byte:02x}" for byte in char.encode(errors="surrogateescape"))

    return "".join(map(spell, raw.decode(errors="surrogateescape")))


def shell_words(words: Iterable[bytes]) -> str:
    """For bash; for any sh, if they are printable."""
    return " ".join(
        shlex.quote(word.decode()) if _is_printable(word) else "$'" + _escaped(word, "'") + "'"
        for word in words
    )


def _unit_word(word: bytes) -> str:
    if word.decode(errors="ignore").encode() != word:
        # systemd would run it, but `systemctl status` would fail from then on.
        raise UsageError(
            f"'{shown(word)}' is not UTF-8, which systemd needs; start the program from a script"
        )
    return word.decode() if _PLAIN.fullmatch(word) else '"' + _escaped(word, '"').replace("%", "%%") + '"'


def unit_command(argv: Iterable[bytes]) -> str:
    """For ExecStart=, which expands variables in all but the first word."""
    program, *arguments = argv
    return " ".join([_unit_word(program), *(_unit_word(word.replace(b"$", b"$$")) for word in arguments)])


def plain_path(path: bytes) -> bytes:
    """Refuses what systemd's settings for paths cannot spell, since they know no escapes."""
    if not _is_printable(path) or re.search(rb"""["'\\]| $""", path):
        raise UsageError(
            f"cannot use the path {shown(path)} here: it may hold only printable UTF-8, "
            "without quotes, backslashes or a space at its end. Name a symbolic link to it instead"
        )
    return path


def unit_paths(paths: Iterable[bytes]) -> str:
    """For a list such as RequiresMountsFor=."""
    return " ".join(_unit_word(plain_path(path)) for path in paths)


def unit_path(path: bytes) -> str:
    """For a setting that is one path, such as WorkingDirectory=."""
    return plain_path(path).decode().replace("%", "%%")
