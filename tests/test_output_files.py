"""Standard output and error that the shell has redirected to files."""

import re

import pytest

from tests.support.job import FAILED, PERSISTED
from tests.support.waiting import wait_for

# It fills in a header at the end, as an archiver does.
PROGRAM = """
import os, time
os.write(1, b"????\\nfirst\\n")
open("started", "w").close()
while not os.path.exists("go"):
    time.sleep(0.01)
os.write(1, b"second\\n")
os.write(2, b"done\\n")
if os.path.isfile("/dev/stdout"):
    os.pwrite(1, b"head", 0)
"""
WHOLE = "head\nfirst\nsecond\n"


def shell(job, line, **options):
    return job.command("bash", "-c", line, **options)


def save(job, redirections):
    """Returns what wpp-run has said, if that was not redirected."""
    (job.dir / "program.py").write_text(PROGRAM)
    with open(job.root / "said", "w") as said:
        run = job.spawn("bash", "-c", f"wpp-run /usr/bin/python3 program.py {redirections}", stderr=said)
    wait_for((job.dir / "started").exists, "the first output")
    job.trigger("persist")
    assert run.wait() == PERSISTED
    job.go()
    return (job.root / "said").read_text()


def printed_line(text):
    return re.search(r"To go on: (.*)", text)[1]


def without_messages(text):
    return re.sub(r"(?m)^wpp-(run|restore): .*\n", "", text)


def test_the_printed_line_continues_each_file(job):
    name = "it's $(a)\n b"
    job.env["OUT"] = name
    shell(job, printed_line(save(job, '> "$OUT"')))
    assert (job.dir / name).read_text() == WHOLE
    assert "\ndone\n" in (job.root / "said").read_text()


def test_the_printed_line_continues_one_file_for_both_streams(job):
    save(job, "> out 2>&1")
    line = printed_line((job.dir / "out").read_text())
    assert line.endswith(f">> {job.dir}/out 2>&1")
    shell(job, line)
    assert without_messages((job.dir / "out").read_text()) == WHOLE + "done\n"


def test_a_plain_restore_says_where_the_earlier_output_is(job):
    save(job, "> out")
    result = job.command("wpp-restore")
    assert result.stdout == "second\n" and f"earlier output is in {job.dir}/out," in result.stderr


def test_a_truncated_file_is_reported(job):
    save(job, "> out")
    assert f"{job.dir}/out has been truncated from 11 B to 0 B" in shell(job, "wpp-restore -q > out").stderr


@pytest.mark.parametrize("both", ["", "2>&1"], ids=["output", "both"])
def test_a_file_that_is_opened_in_place_goes_on_at_its_offset(job, both):
    save(job, f"> out {both}")
    shell(job, f"wpp-restore --generation 9 1<> out {both}", status=FAILED)
    assert "earlier output" not in shell(job, f"wpp-restore 1<> out {both}").stderr
    assert without_messages((job.dir / "out").read_text()) == WHOLE + "done\n" * bool(both)
