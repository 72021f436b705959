"""A job that runs the Python that a test hands it, so that the test decides what comes after a save."""

import itertools
import textwrap

from tests.support import FAILED, wait_for
from tests.undo.trees import PYTHON

_OBEY = """
import os, sys, time
from pathlib import Path
nonce, done, memory = os.urandom(8).hex(), set(), {}
exec("import fcntl, mmap, os, shutil, socket, time; from pathlib import Path", memory)
while True:
    for name in sorted(set(os.listdir(sys.argv[1])) - done):
        done.add(name)
        exec(Path(sys.argv[1], name).read_text(), memory)
        os.write(int(sys.argv[2]), f"done {name} {nonce}\\n".encode())
    time.sleep(0.005)
"""


class Scripted:
    def __init__(self, job):
        self.job, self.dir = job, job.dir
        self._orders, self._numbers, self._nonce = job.root / "orders", itertools.count(), None
        self._orders.mkdir(0o755)

    def argv(self, reply_to=1):
        return [PYTHON, "-IS", "-c", _OBEY, self._orders, reply_to]

    def start(self, code="", options=(), reply_to=1, **popen):
        self._replies = "stdout" if reply_to == 1 else "stderr"
        self.job.run(self.argv(reply_to), options, **popen)
        self.do(code)

    def do(self, code):
        """Each line runs once, in the process that was first started: a restore does not run it again."""
        name = f"{next(self._numbers):04}"
        (draft := self.job.root / "draft").write_text(textwrap.dedent(code))
        draft.chmod(0o644)
        draft.rename(self._orders / name)
        nonce = self.job.wait_for_output(rf"^done {name} (\w+)$", self._replies)[1]
        assert self._nonce in (None, nonce)
        self._nonce = nonce
        (self._orders / name).unlink()

    def forget_process(self):
        self._nonce = None

    def crash_after(self, code):
        self.job.snapshot()
        self.do(code)
        self.job.kill()

    def resume(self, *options, **popen):
        """Returns what the restore has said."""
        before = len(self.job.stderr)
        self.job.restore(options, **popen)
        self.do("")
        return self.job.stderr[before:]

    def refusal(self, *options):
        said = self.job.command("wpp-restore", *options, status=FAILED).stderr
        self.job.command("wpp-restore", "--dry-run", *options, status=FAILED)
        return said

    def read(self, name):
        return (self.dir / name).read_text()

    def write_as_stranger(self, name, text, mode="w"):
        """In a later tick of the file system's clock than anything before."""
        probe = self.job.root / "clock"
        probe.touch()
        before = probe.stat().st_ctime_ns
        wait_for(lambda: probe.touch() or probe.stat().st_ctime_ns > before + 10**7, "the next tick")
        with open(self.dir / name, mode) as file:
            file.write(text)
        self.job.account.own(self.dir / name)

    def set_aside(self):
        """By the name that each file had."""
        files = (path for path in (self.job.store / "set-aside").rglob("*") if path.is_file())
        return {path.name: path.read_bytes() for path in files}

    def undo_size(self):
        used = self.job.command("du", "-sB1", self.job.store / "undo", status=None).stdout
        return int(used.split()[0]) - (self.job.store / "undo").stat().st_blocks * 512
