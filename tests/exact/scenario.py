"""scenario.py CHURN SEED TRACK METHOD: takes churn.c through saves and restores in the current directory.

It needs only the standard library and the wpp commands, so that it also runs in the guest.
"""

import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

from wpp_user.control.client import Connection
from wpp_user.directory import Directory

PAGE = 4096
PROCESSES = 2
OUTPUT = Path("output")
ENVIRONMENT = os.environ | {
    "WPP_STORE": "store",
    "WPP_TEST_DIR": os.getcwd(),
    # The kernel writes the number of the CPU to a thread's rseq area whenever it likes.
    "GLIBC_TUNABLES": "glibc.pthread.rseq=0",
}


class Scenario:
    def __init__(self, method):
        self.environment = ENVIRONMENT | {"WPP_TRACKING": method}
        self.supervisor = None

    def start(self, *command):
        with OUTPUT.open("ab") as output:
            self.supervisor = subprocess.Popen(command, env=self.environment, stdout=output, stderr=output)
        self.wait_for(Path("store/trigger").exists)

    def ask(self, command):
        with Connection.to(Directory(b"store")) as connection:
            return connection.ask(command)

    def wait_for(self, condition):
        while not condition():
            assert self.supervisor.poll() is None, OUTPUT.read_text()[-2000:]
            time.sleep(0.005)

    def wait_for_more(self, word, count, after=lambda: None):
        before = OUTPUT.read_text().count(word)
        after()
        self.wait_for(lambda: OUTPUT.read_text().count(word) >= before + count)

    def pids(self):
        """The two lasting processes, which are the oldest."""
        processes = sorted(self.ask("status")["processes"], key=lambda process: process["inner_pid"])
        return [process["pid"] for process in processes[:PROCESSES]]

    def signal(self, number):
        for pid in self.pids():
            os.kill(pid, number)

    def park(self):
        self.wait_for_more("parked", PROCESSES, lambda: self.signal(signal.SIGUSR1))
        threads = [task for pid in self.pids() for task in Path(f"/proc/{pid}/task").iterdir()]
        # In futex or rt_sigtimedwait.
        self.wait_for(lambda: all((task / "syscall").read_text()[:4] in ("202 ", "128 ") for task in threads))

    def memory(self):
        return [read_pages(pid) for pid in self.pids()]

    def end(self, how):
        old = self.pids()
        if how == "persist":
            self.ask("persist")
        else:
            self.supervisor.kill()
            Path("store/trigger").unlink()
        assert self.supervisor.wait() == (75 if how == "persist" else -signal.SIGKILL)
        while any(Path(f"/proc/{pid}").exists() for pid in old):
            time.sleep(0.005)

    def compare(self, how):
        """Reading memory maps its missing pages, which could hide a fault; so a snapshot comes before it."""
        self.park()
        if how == "snapshot":
            self.ask("snapshot")
        frozen = self.memory()
        self.end(how)
        self.start("wpp-restore")
        for before, after in zip(frozen, self.memory(), strict=True):
            wrong = [hex(at) for at in sorted({*before, *after}) if before.get(at) != after.get(at)]
            assert not wrong, f"{len(wrong)} pages differ after a {how}: {wrong[:10]}"
        self.signal(signal.SIGUSR2)


def read_pages(pid):
    pages = {}
    with open(f"/proc/{pid}/mem", "rb", buffering=0) as memory:
        for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
            span, permissions = line.split()[:2]
            start, end = (int(address, 16) for address in span.split("-"))
            if "[v" not in line:
                data = os.pread(memory.fileno(), end - start, start)
                assert len(data) == end - start, line
                pages |= {
                    at: (permissions, data[at - start : at - start + PAGE]) for at in range(start, end, PAGE)
                }
    return pages


def main(churn, seed, track, method):
    scenario, dice = Scenario(method), random.Random(seed)
    limited = ["sh", "-c", 'ulimit -s 256; exec "$@"', "-"]
    try:
        scenario.start(*limited, "wpp-run", "--track", track, "--budget", "20ms", churn, seed)
        assert scenario.ask("status")["tracking"] == method
        for action in dice.sample(["snapshot", "persist", "busy snapshot", "busy persist"], 4):
            if method != "none":
                written = scenario.ask("status")["written_bytes"]
                scenario.wait_for(lambda w=written: scenario.ask("status")["written_bytes"] > w + (1 << 20))
            scenario.wait_for_more("progress", dice.randint(2, 6))
            if action == "busy snapshot":
                scenario.ask("snapshot")
            elif action == "busy persist":
                scenario.end("persist")
                scenario.start("wpp-restore")
            else:
                scenario.compare(action)
        Path("go").touch()
        assert scenario.supervisor.wait() == 0, OUTPUT.read_text()[-2000:]
        assert "passed" in OUTPUT.read_text()
    finally:
        scenario.supervisor.kill()


if __name__ == "__main__":
    main(*sys.argv[1:])
