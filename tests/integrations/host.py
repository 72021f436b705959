"""A machine of the test's own, so that `--all` and the daemons reach nothing else."""

from subprocess import PIPE

from tests.support import wait_for

# With 127.0.0.1 as its only address, getaddrinfo may hold that there is no IPv4.
BOOT = 'hostname "$0"; ip link set lo up; ip address add 127.0.0.2/8 dev lo; echo up; exec sleep infinity'


class Host:
    """Network and UTS namespaces with only loopback. What starts here ends with the job's test."""

    def __init__(self, job, name):
        self.job = job
        self._holder = job.spawn("unshare", "--net", "--uts", "sh", "-ec", BOOT, name, stdout=PIPE)
        assert self._holder.stdout.readline() == b"up\n"
        self._enter = ["nsenter", "--target", self._holder.pid, "--net", "--uts"]

    def command(self, *argv, **options):
        return self.job.command(*self._enter, *argv, **options)

    def start(self, *argv, **options):
        """Start a command, with its output in a file."""
        log = self.job.root / f"log.{len(list(self.job.root.glob('log.*')))}"
        with open(log, "ab") as output:
            return Started(self.job.spawn(*self._enter, *argv, stdout=output, stderr=output, **options), log)


class Started:
    def __init__(self, process, log):
        self.process, self._log = process, log

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def wait_for(self, text, times=1):
        def found():
            ended = self.process.poll() is not None
            assert self.output.count(text) >= times or not ended, self.output
            return self.output.count(text) >= times

        try:
            wait_for(found, repr(text))
        except TimeoutError as error:
            raise TimeoutError(f"{error} in:\n{self.output}") from None

    def wait(self):
        wait_for(lambda: self.process.poll() is not None, f"the end of {self.process.args}")
        return self.process.returncode

    def stop(self):
        self.process.terminate()
        return self.wait()
