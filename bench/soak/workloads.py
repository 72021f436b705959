"""The programs to soak. Each is deterministic, and takes about a tenth of a second when left alone."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from tests.support.compiler import CACHE

SOURCES = Path(__file__).with_name("programs")


@dataclass(frozen=True)
class Workload:
    source: str
    command: str  # For a shell. $PROGRAMS is the directory that `install` has filled.
    writes_files: bool = False
    build: str = ""


_JAVA = 'java -XX:+UseG1GC -Xmx16m {} -cp "$PROGRAMS" Collector'
_JAVAC = "javac Collector.java"

WORKLOADS = {
    "shell": Workload("shell.sh", 'bash "$PROGRAMS/shell.sh"'),
    "python": Workload("mappings.py", f'{Path(sys.executable).resolve()} -BS "$PROGRAMS/mappings.py"'),
    "go": Workload("workers.go", '"$PROGRAMS/workers"', build="go build workers.go"),
    "jvm": Workload("Collector.java", _JAVA.format("-XX:-UsePerfData"), build=_JAVAC),
    "redis": Workload("redis.sh", 'bash "$PROGRAMS/redis.sh"'),
    "make": Workload("make.sh", 'bash "$PROGRAMS/make.sh"', writes_files=True),
    "parallel": Workload("parallel.sh", 'bash "$PROGRAMS/parallel.sh"', writes_files=True),
    # By default a JVM maps a file of counters in /tmp, and removes it when it ends.
    "jvm-perfdata": Workload("Collector.java", _JAVA.format(""), writes_files=True, build=_JAVAC),
}


def install(workloads: list[Workload], directory: Path) -> None:
    """Puts the programs where every user can run them."""
    directory.mkdir()
    environment = os.environ | {"GOCACHE": str(CACHE / "go")}
    for source, build in {(workload.source, workload.build) for workload in workloads}:
        shutil.copy(SOURCES / source, directory)
        if build:
            subprocess.run(build.split(), cwd=directory, env=environment, check=True)
    subprocess.run(["chmod", "-R", "a+rX", directory], check=True)
