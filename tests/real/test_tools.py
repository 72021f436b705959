"""Command-line tools. What they write must be what an undisturbed run writes."""

import hashlib
import random
import subprocess

import pytest

from tests.support.holder import put

# So that a tool cannot finish early, it is fed numbered rounds until the test says go.
ROUNDS = "round=0; until [ -e go ]; do round=$((round + 1)); {}; echo step $round >&2; done"


def run_rounds(job, interrupt, *argv):
    """Returns how many rounds there were."""

    def rounds():
        return [line for line in job.stderr.splitlines() if line.startswith("step")]

    job.run(argv)
    for _ in range(2):
        job.wait_for_output(rf"^step {len(rounds()) + 1}\n", "stderr")
        interrupt(job)
    job.go()
    assert job.wait() == 0, job.stderr
    assert rounds() == [f"step {number + 1}" for number in range(len(rounds()))]
    return len(rounds())


def test_xz_with_two_threads(user_job, interrupt):
    text = random.Random(0).randbytes(100_000).hex().encode()
    put(user_job, "text", text)
    xz = "xz -T2 -1 --block-size=300KiB"
    rounds = run_rounds(user_job, interrupt, "sh", "-c", f"({ROUNDS.format('cat text')}) | {xz} > text.xz")
    undisturbed = subprocess.run(xz.split(), input=text * rounds, capture_output=True, check=True).stdout
    assert (user_job.dir / "text.xz").read_bytes() == undisturbed


@pytest.mark.parametrize("shell", [["bash", "-o", "pipefail"], ["busybox", "sh"]], ids=["bash", "static"])
def test_pipeline(any_job, interrupt, shell):
    script = f"({ROUNDS.format('seq $round 20000')}) | tr 0-9 a-j | gzip | gunzip | sed s/a/A/ | sha256sum"
    rounds = run_rounds(any_job, interrupt, *shell, "-c", script)
    lines = (str(number) for first in range(rounds) for number in range(first + 1, 20001))
    letters = str.maketrans("0123456789", "abcdefghij")
    expected = "".join(line.translate(letters).replace("a", "A", 1) + "\n" for line in lines)
    assert any_job.stdout == f"{hashlib.sha256(expected.encode()).hexdigest()}  -\n"


MAKEFILE = b"""
sum: main.c $(patsubst %,part%.o,1 2 3 4 5 6 7 8)
\t@cc -o $@ $^
part%.o: part.c
\t@cc -O2 -DNAME=part$* -DVALUE=$* -c -o $@ $<
"""
PART = b"#include <stdlib.h>\nextern int sum; __attribute__((constructor)) void NAME(void) { sum += VALUE; }"
MAIN = b'#include <stdio.h>\nint sum; int main(void) { printf("%d\\n", sum); }'


def test_parallel_make(user_job, interrupt):
    for name, text in {"Makefile": MAKEFILE, "part.c": PART, "main.c": MAIN}.items():
        put(user_job, name, text)
    rounds = run_rounds(user_job, interrupt, "sh", "-ec", ROUNDS.format("make -B -j2; ./sum"))
    assert user_job.stdout == "36\n" * rounds
