"""A mount namespace of the test's own, in which all of a job's commands run."""

import subprocess

from tests.support.accounts import ROOT
from tests.support.waiting import PATIENCE


class Mounts:
    """Its mounts are shared with the job's namespace, as systemd arranges it. They end with the test."""

    def __init__(self, job):
        self._job, account, spawn = job, job.account, job.spawn
        self._as_root = {"user": ROOT.uid, "group": ROOT.gid}
        script = "mount --make-rshared / && echo && exec sleep infinity"
        holder = spawn("unshare", "--mount", "sh", "-c", script, stdout=subprocess.PIPE, **self._as_root)
        assert holder.stdout.readline()
        self._enter = ["nsenter", "--mount", "--target", holder.pid, "env", "-C", job.dir]
        self._spawn = spawn
        become = ["setpriv", f"--reuid={account.uid}", f"--regid={account.gid}", "--clear-groups"]
        job.spawn = lambda *argv, **popen: spawn(*self._enter, *become, *argv, **popen | self._as_root)

    def start(self, script, **popen):
        """Start a shell script there as root, in the job's directory."""
        return self._spawn(*self._enter, "sh", "-ec", script, **popen | self._as_root)

    def run(self, script, check=True):
        child = self.start(script, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        output = child.communicate(timeout=PATIENCE)[0]
        assert not (check and child.returncode), output
        return output if check else child.returncode

    def disk(self, point):
        """Mount an ext4 that anybody may write to. Its image is thin/disk, on a tmpfs."""
        self.run(
            "mkdir thin; mount -t tmpfs -o size=24m thin thin; truncate -s 16m thin/disk\n"
            "mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 thin/disk\n"
            f"fallocate -l 16m thin/disk; mkdir -p {point}; mount -o loop thin/disk {point}\n"
            f"chmod 777 {point}"
        )

    def break_disk(self, point):
        """From now on, writing back to a block that is free fails."""
        self.run(f"sync -f {point}; fstrim {point}; ! cat /dev/zero >thin/filler")

    def mend_disk(self):
        self.run("rm thin/filler")

    def after_power_cut(self, name):
        """The text of a file as the disk has it, without what the kernel has yet to write."""
        copy = self._job.root / "copy"
        self.run(f"cp thin/disk {copy}; e2fsck -fy {copy} || true")
        return self.run(f"debugfs -R 'cat {name}' {copy} 2>/dev/null")
