"""Compiles the C test programs, once for each version of their source."""

import fcntl
import hashlib
import subprocess
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
PROGRAMS = CHECKOUT / "tests/programs"
CACHE = CHECKOUT / ".cache"
FLAGS = ["-O1", "-g", "-Wall", "-Werror", "-pthread", "-D_GNU_SOURCE", f"-I{PROGRAMS}"]


def compile_c(source, flags=()):
    """Return the executable made from source, a path that is absolute or below tests/programs."""
    source = PROGRAMS / source
    inputs = [source, *sorted({*PROGRAMS.rglob("*.h"), *source.parent.glob("*.h")})]
    version = hashlib.sha256(repr([FLAGS, list(flags), [path.read_bytes() for path in inputs]]).encode())
    folder = CACHE / "programs" / version.hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    executable = folder / source.stem
    with open(folder / ".lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not executable.exists():
            partial = folder / ".partial"
            command = ["cc", *FLAGS, "-o", partial, source, *flags, "-lm"]
            result = subprocess.run(command, capture_output=True, text=True)
            assert result.returncode == 0, result.stderr
            partial.chmod(0o755)
            partial.rename(executable)
    return executable
