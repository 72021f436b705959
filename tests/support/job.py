"""Drives the real commands, as a user would, in a directory of their own."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

from tests.support.accounts import CURRENT
from tests.support.compiler import compile_c
from tests.support.waiting import PATIENCE, is_gone, wait_for

BIN = Path(sys.executable).parent
PERSISTED = 75
FAILED = 125

# Tells check.h where to look for the go file, and marks the processes that a Job started.
DIRECTORY_VARIABLE = "WPP_TEST_DIR"


class Job:
    """One job's directory, store and supervisor. Every command finds the store through $WPP_STORE."""

    def __init__(self, account=CURRENT, commands=BIN):
        self.account = account
        self.commands = commands
        # /tmp may be in memory, and pytest's own directories are closed to other users.
        self.root = Path(tempfile.mkdtemp(prefix="wpp-test-", dir="/var/tmp"))
        self.root.chmod(0o755)
        self.dir = self.root / "work"
        self.dir.mkdir()
        self.store = self.root / "store"
        account.own(self.root)
        account.own(self.dir)
        self.env = {
            "PATH": f"{commands}:/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin",
            "LANG": "C.UTF-8",
            "HOME": str(self.dir),
            "XDG_STATE_HOME": str(self.root / "state"),
            "WPP_STORE": str(self.store),
            "WPP_CHECK": "1",
            DIRECTORY_VARIABLE: str(self.dir),
        }
        self.process = None  # the Popen of the latest wpp-run or wpp-restore
        self.fails_its_check = False  # for a test that plants a fault
        self._detached = False
        self._launches = 0
        self._children = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    # Any command

    def spawn(self, *argv, **popen):
        """Start a command with the job's account, directory and environment. It ends with the test."""
        defaults = {"cwd": self.dir, "env": self.env, "stdin": subprocess.DEVNULL, "start_new_session": True}
        words = [word if isinstance(word, bytes) else str(word) for word in argv]
        child = subprocess.Popen(words, **defaults | self.account.popen_options | popen)
        self._children.append(child)
        return child

    def command(self, *argv, status=0, **popen):
        """Run a command to its end and check its status, unless that is None."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "errors": "surrogateescape"}
        child = self.spawn(*argv, **pipes | popen)
        stdout, stderr = child.communicate(timeout=2 * PATIENCE)
        assert status in (None, child.returncode), f"{argv} ended with {child.returncode}:\n{stderr}"
        assert "Traceback" not in (stderr or ""), stderr
        return subprocess.CompletedProcess(argv, child.returncode, stdout, stderr)

    def wpp(self, *arguments, **options):
        return self.command("wpp", *arguments, **options)

    def trigger(self, *arguments, **options):
        return self.command("wpp-trigger", *arguments, **options)

    def install(self, source, flags=()):
        """Compile a C program into the job's directory, and return its path."""
        program = shutil.copy(compile_c(source, flags), self.dir)
        self.account.own(program)
        return Path(program)

    def patch(self, code):
        """Run this Python in every later supervisor before it starts, to plant a fault."""
        folder = self.root / "patch"
        folder.mkdir()
        (folder / "patched.py").write_text(code)
        (folder / "sitecustomize.py").write_text(
            "import sys\nif sys.orig_argv[1].endswith(('wpp-run', 'wpp-restore')): import patched"
        )
        self.env["PYTHONPATH"] = str(folder)

    # The job's life

    def run(self, argv, options=(), **popen):
        """Start wpp-run. The program may not be up yet: wait for a sign of it."""
        self._supervise("wpp-run", options, ["--", *argv], popen)

    def restore(self, options=(), wait=True, **popen):
        """Start wpp-restore, and wait until the job runs again or has run to its end."""
        self._supervise("wpp-restore", options, [], popen)
        if wait and not self._detached:
            wait_for(lambda: self.process.poll() is not None or self.is_running(), "the restore")
            assert self.process.poll() != FAILED, self.stderr

    def snapshot(self):
        return self.trigger("snapshot")

    def persist(self):
        """Save and end the job, and prove that it is gone."""
        old = [self.supervisor, *self.supervisor.children(recursive=True)]
        result = self.trigger("persist")
        if not self._detached:
            assert self.wait() == PERSISTED, self.stderr
        _wait_until_gone(old)
        return result

    def kill(self):
        """A crash: the supervisor dies without warning, and the job must not outlive it."""
        old = [self.supervisor, *self.supervisor.children(recursive=True)]
        old[0].kill()
        self.wait()
        _wait_until_gone(old)

    def wait(self):
        """Return the exit status of the latest wpp-run or wpp-restore."""
        return self.process.wait(PATIENCE)

    def _supervise(self, command, options, rest, popen):
        self._launches += 1
        with (
            open(self.root / f"stdout.{self._launches}", "ab") as stdout,
            open(self.root / f"stderr.{self._launches}", "ab") as stderr,
        ):
            self.account.own(stdout.name)
            self.account.own(stderr.name)
            streams = {"stdout": stdout, "stderr": stderr}
            self.process = self.spawn(command, *options, *rest, **streams | popen)
        self._detached = "--detach" in options
        if self._detached:
            assert self.wait() == 0, self.stderr

    # Looking at it

    def is_running(self):
        """Whether a supervisor has the job running and takes triggers."""
        try:
            os.close(os.open(self.store / "trigger", os.O_WRONLY | os.O_NONBLOCK))
        except OSError:  # There is no FIFO, or nobody reads it.
            return False
        return True

    @property
    def supervisor(self):
        if not self._detached:
            assert self.process.poll() is None, f"ended with {self.process.returncode}:\n{self.stderr}"
            return psutil.Process(self.process.pid)
        marked = self._marked()
        own = {child.pid for child in self._children}
        return next(p for p in marked if p.pid not in own and p.parent() not in marked)

    def processes(self):
        """The job's processes, without the supervisor and init. The program is first."""
        try:
            parent = self.supervisor if self._detached else psutil.Process(self.process.pid)
            found = [process for init in parent.children() for process in init.children(recursive=True)]
            return sorted(found, key=_inner_pid)
        except (psutil.NoSuchProcess, FileNotFoundError, ProcessLookupError):
            return []

    def pids(self):
        """The PIDs of processes(), as seen from outside."""
        return [process.pid for process in self.processes()]

    @property
    def stdout(self):
        """What every wpp-run and wpp-restore so far, and so the job, has printed."""
        return self._output("stdout")

    @property
    def stderr(self):
        return self._output("stderr")

    def _output(self, stream):
        files = [self.root / f"{stream}.{launch + 1}" for launch in range(self._launches)]
        return "".join(file.read_text(errors="surrogateescape") for file in files)

    def wait_for_output(self, pattern, stream="stdout"):
        """Return the first match of a regular expression. Fail at once if the job ends without it."""

        def match():
            ended = not self._detached and self.process.poll() is not None
            found = re.search(pattern, self._output(stream), re.MULTILINE)
            assert found or not ended, f"ended with {self.process.returncode}:\n{self.stdout}{self.stderr}"
            return found

        return wait_for(match, f"{pattern!r} on {stream}")

    # The other end of check.h

    def wait_until_ready(self):
        return self.wait_for_output(r"^ready (\w+)\n")[1]

    def go(self):
        (self.dir / "go").touch()

    def finish(self):
        """Let the program check itself. It must pass, and be the run that said it was ready."""
        nonce = self.wait_until_ready()
        self.go()
        self.wait_for_output(r"^passed \w+\n")
        assert self.wait() == 0, self.stderr
        assert re.findall(r"(?m)^(?:ready|passed) (\w+)$", self.stdout) == [nonce, nonce]
        assert ": check failed" not in self.stderr, self.stderr

    # Cleaning up

    def _marked(self):
        return [
            process
            for process in psutil.process_iter()
            if _environment(process).get(DIRECTORY_VARIABLE) == str(self.dir)
        ]

    def close(self):
        left = {psutil.Process(child.pid) for child in self._children if child.poll() is None}
        left.update(self._marked())
        for process in list(left):
            with suppress(psutil.NoSuchProcess):
                left.update(process.children(recursive=True))
        for process in left:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        for child in self._children:
            with child:  # closes its pipes and reaps it
                pass
        _wait_until_gone(left)
        # pytest shows this when the test has failed.
        print(self.stdout[-4000:].encode(errors="replace").decode(), end="")
        print(self.stderr[-4000:].encode(errors="replace").decode(), end="", file=sys.stderr)
        failed_checks = re.findall(r"self-check failed.*", self.stderr)
        subprocess.run(["chmod", "-R", "u+rwX", self.root], check=False)
        shutil.rmtree(self.root)
        assert self.fails_its_check or not failed_checks, failed_checks[0]


def _wait_until_gone(processes):
    wait_for(lambda: all(map(is_gone, processes)), f"the end of {processes}")


def _environment(process):
    try:
        return process.environ()
    except (psutil.Error, OSError):
        return {}


def _inner_pid(process):
    status = Path(f"/proc/{process.pid}/status").read_bytes()
    return int(re.search(rb"(?m)^NSpid:.*\s(\d+)$", status)[1])
