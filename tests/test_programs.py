"""Takes each self-checking program through saves and restores. tests/programs/check.h has the rules."""

import re
import shlex
import zlib

import pytest

from tests.support import FAILED, PROGRAMS, ROOT, USER

ACCOUNTS = {"root": ROOT, "user": USER}
# A program gets one of these pairs, so it meets both accounts and both tracking modes in two runs.
PAIRS = [[("root", "intercept"), ("user", "sample")], [("user", "intercept"), ("root", "sample")]]


class Program:
    def __init__(self, source):
        self.source = source
        self.name = str(source.relative_to(PROGRAMS).with_suffix(""))
        header = dict(re.findall(r"(?m)^// (refused|options|cflags|needs): (.*)$", source.read_text()))
        assert header.get("needs", "root") == "root", f"{source}: unknown need"
        self.refusal = header.get("refused")
        self.options = shlex.split(header.get("options", ""))
        self.cflags = shlex.split(header.get("cflags", ""))
        self.needs_root = "needs" in header

    def modes(self, every):
        modes = PAIRS[0] + PAIRS[1] if every else PAIRS[zlib.crc32(self.name.encode()) % 2]
        if self.needs_root:
            return list(dict.fromkeys(("root", track) for _, track in modes))
        return modes


def pytest_generate_tests(metafunc):
    test = metafunc.function
    every = metafunc.config.getoption("all_modes")
    cases = []
    for program in map(Program, sorted(PROGRAMS.glob("*/*.c"))):
        if bool(program.refusal) != (test is test_is_refused_and_runs_on):
            continue
        modes = program.modes(every)
        if test is test_is_unharmed_by_a_snapshot and not every:
            modes = modes[:1]
        for account, track in modes:
            marks = [pytest.mark.root] * (account == "root")
            name = f"{program.name}-{account}-{track}"
            cases.append(pytest.param(program, ACCOUNTS[account], track, id=name, marks=marks))
    metafunc.parametrize(("program", "account", "track"), cases)


@pytest.fixture
def ready_job(make_job, program, account, track):
    job = make_job(account)
    job.run([job.install(program.source, program.cflags)], ["--track", track, *program.options])
    job.wait_until_ready()
    return job


def test_survives_two_restores(ready_job):
    ready_job.snapshot()
    for _ in range(2):
        ready_job.persist()
        ready_job.restore()
    ready_job.finish()


def test_is_unharmed_by_a_snapshot(ready_job):
    ready_job.snapshot()
    ready_job.finish()


def test_is_refused_and_runs_on(ready_job, program):
    assert program.refusal in ready_job.trigger("persist", status=FAILED).stderr
    ready_job.finish()
