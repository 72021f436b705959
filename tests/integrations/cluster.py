"""Debian's slurmctld, munged and two slurmd nodes, on a Host and from a private directory."""

import os

from tests.support import USER, wait_for

CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=17000
SlurmUser=root
AuthInfo=socket={home}/munge.socket
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool.%n
SlurmctldPidFile={home}/controller.pid
SlurmdPidFile={home}/%n.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SlurmctldParameters=preempt_send_user_signal
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
ReturnToService=2
NodeName=one NodeHostname=localhost NodeAddr=127.0.0.1 Port=17001 CPUs=8
NodeName=two NodeHostname=localhost NodeAddr=127.0.0.1 Port=17002 CPUs=8
PartitionName=usual Nodes=one,two Default=YES PriorityTier=1
PartitionName=patient Nodes=one,two PriorityTier=1 GraceTime=600
PartitionName=urgent Nodes=one PriorityTier=2
"""


class Cluster:
    def __init__(self, host):
        self.host = host
        home = host.job.root / "cluster"
        home.mkdir(0o755)
        USER.own(host.job.dir)
        (home / "key").write_bytes(os.urandom(128))
        (home / "key").chmod(0o600)
        (home / "slurm.conf").write_text(CONFIGURATION.format(home=home))
        host.job.env["SLURM_CONF"] = str(home / "slurm.conf")
        files = {"socket": "munge.socket", "key-file": "key", "pid-file": "munge.pid", "seed-file": "seed"}
        paths = [f"--{option}={home / name}" for option, name in files.items()]
        self.daemons = [host.start("munged", "--foreground", "--force", "--origin=127.0.0.1", *paths)]
        wait_for((home / "munge.socket").exists, "munged")
        self.daemons.append(host.start("slurmctld", "-D", "-c"))
        self.daemons[-1].wait_for("Running as primary controller")
        self.daemons += [host.start("slurmd", "-D", "-N", node) for node in ("one", "two")]
        self._wait(lambda: self.run("sinfo", "-hN", "-p", "usual", "-o", "%T") == "idle\nidle", "the nodes")

    def run(self, *argv, **options):
        return self.host.command(*argv, **options).stdout.strip()

    def submit(self, *arguments):
        """As an ordinary user."""
        user = ["setpriv", f"--reuid={USER.uid}", f"--regid={USER.gid}", "--clear-groups"]
        return self.run(*user, "sbatch", "--parsable", *arguments)

    def show(self, id):
        words = self.run("scontrol", "--oneliner", "show", "job", id).split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    def wait_until(self, id, **fields):
        self._wait(lambda: fields.items() <= self.show(id).items(), f"job {id} to have {fields}")

    def _wait(self, condition, what):
        try:
            wait_for(condition, what)
        except (TimeoutError, AssertionError):
            print(*(daemon.output[-3000:] for daemon in self.daemons))
            raise
