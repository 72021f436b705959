"""A job inside a Guest, driven by the real commands."""

import shlex

from tests.support import PERSISTED


class GuestJob:
    """Its directory is /data. What it prints and how it ends are kept in /run, so only for one boot."""

    def __init__(self, guest, store="/data/store"):
        self.guest = guest
        self.store = store

    def run(self, command):
        """Start wpp-run with these options and this program."""
        self._supervise(f"wpp-run --store {self.store} {command}")

    def restore(self, options=""):
        self._supervise(f"wpp-restore --store {self.store} {options}")

    def trigger(self, action):
        self.guest.run(f"wpp-trigger --store {self.store} {action}")

    def persist(self):
        self.trigger("persist")
        assert self.wait() == PERSISTED, self.output

    def wait(self):
        """Return the exit status of wpp-run or wpp-restore."""
        return int(self.guest.run("until [ -s /run/status ]; do sleep 0.2; done; cat /run/status").stdout)

    def wait_until(self, condition):
        """Return what a shell command prints once it succeeds. Fail if the job ends first."""
        script = f"until [ -s /run/status ]; do if {condition}; then exit; fi; sleep 0.3; done; {condition}"
        result = self.guest.run(script, status=None)
        assert result.returncode == 0, f"the job ended before {condition}:\n{self.output}"
        return result.stdout.strip()

    def wait_for_line(self, word):
        """Return the rest of the first line of output that begins with word."""
        return self.wait_until(f"grep -m 1 {shlex.quote(f'^{word} ')} /run/output").partition(" ")[2]

    def finish(self, nonce):
        """Let a check.h program check itself. It must pass, and be the run that announced this nonce."""
        self.guest.run("touch go")
        assert self.wait() == 0, self.output
        assert self.wait_for_line("passed") == nonce

    @property
    def output(self):
        return self.guest.run("cat /run/output").stdout

    def _supervise(self, command):
        self.guest.run(
            "rm -f /run/status /run/output; : > /run/output; "
            f"(set +e; {command} >> /run/output 2>&1; echo $? > /run/status) &"
        )
