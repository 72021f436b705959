"""Values as people read them."""

from __future__ import annotations

import os


def shown(raw: bytes | str) -> str:
    """A path, name or foreign message as one line that cannot steer a terminal."""
    try:
        text = os.fsencode(raw).decode(errors="backslashreplace")
    except UnicodeEncodeError:
        text = str(raw)
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def size(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.0f} {unit}" if unit == "B" or count >= 100 else f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.2f} TiB"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def duration(seconds: float) -> str:
    for unit, length, least in (("d", 86400, 2), ("h", 3600, 2), ("min", 60, 2), ("s", 1, 1)):
        if seconds >= length * least:
            count = seconds / length
            return f"{count:.0f} {unit}" if count >= 100 else f"{count:.3g} {unit}"
    return f"{seconds * 1000:.1f} ms" if seconds < 0.1 else f"{seconds * 1000:.0f} ms"


def quoted(raw: bytes | str) -> str:
    """A word as it would be typed in a shell."""
    text = shown(raw)
    if text and all(char.isalnum() or char in "%+,-./:=@_" for char in text):
        return text
    if text == os.fsdecode(raw):
        return "'" + text.replace("'", "'\\''") + "'"
    plain = range(0x20, 0x7F)
    escaped = (
        chr(byte) if byte in plain and byte not in b"'\\" else f"\\x{byte:02x}" for byte in os.fsencode(raw)
    )
    return f"$'{''.join(escaped)}'"


def appending_to(paths: dict[int, bytes]) -> str:
    """The shell's words that add standard output (1) and error (2) to these files."""
    words = [f">> {quoted(paths[1])}"] if 1 in paths else []
    if 2 in paths:
        words.append("2>&1" if paths[2] == paths.get(1) else f"2>> {quoted(paths[2])}")
    return " ".join(words)


def explain(error: Exception) -> str:
    """An error that wpp did not word itself."""
    if isinstance(error, ProcessLookupError):
        return "a process of the job was killed meanwhile"
    if not isinstance(error, OSError):
        return f"internal error ({type(error).__name__}: {shown(str(error))}); please report it"
    if isinstance(error.filename, str | bytes):
        return f"{shown(error.filename)}: {error.strerror}"
    return str(error).removeprefix(f"[Errno {error.errno}] ")
