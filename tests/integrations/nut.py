"""Debian's upsd, dummy-ups and upsmon, on a Host and from a private directory.

The commands of those names in /sbin are scripts that go by the machine's own configuration.
"""

from tests.support import wait_for

PORT = 13493
UPS = f"rack@127.0.0.1:{PORT}"
FILES = {
    "rack.dev": "ups.status: OL\nbattery.runtime: 3600\n",
    "ups.conf": "pollinterval = 1\n[rack]\ndriver = dummy-ups\nport = rack.dev\n",
    "upsd.conf": f"LISTEN 127.0.0.1 {PORT}\n",
    "upsd.users": "[test]\npassword = test\nactions = SET\nupsmon primary\n",
}
MONITOR = f"""
MONITOR {UPS} 1 test test primary
SHUTDOWNCMD "{{shutdown}}"
POWERDOWNFLAG {{home}}/killpower
POLLFREQ 1
POLLFREQALERT 1
FINALDELAY 0
"""
# Else upsmon would write to every terminal of the machine.
EVENTS = "ONLINE ONBATT LOWBATT FSD COMMOK COMMBAD SHUTDOWN REPLBATT NOCOMM NOPARENT CAL".split()


class Nut:
    def __init__(self, host):
        self._host = host
        self._home = host.job.root / "nut"
        self._home.mkdir(0o700)
        for name, text in FILES.items():
            (self._home / name).write_text(text)
        names = ("NUT_CONFPATH", "NUT_STATEPATH", "NUT_ALTPIDPATH")
        self._env = host.job.env | dict.fromkeys(names, str(self._home))
        self.start_driver()
        self.start_server()

    def start_driver(self):
        self.driver = self._host.start("/lib/nut/dummy-ups", "-F", "-u", "root", "-a", "rack", env=self._env)
        wait_for((self._home / "dummy-ups-rack").exists, "the driver")

    def start_server(self):
        self.server = self._host.start("/lib/nut/upsd", "-F", "-u", "root", env=self._env)
        wait_for(lambda: self._get("ups.status") not in ("", "WAIT"), "upsd")

    def start_monitor(self, shutdown):
        quiet = "".join(f"NOTIFYFLAG {event} SYSLOG\n" for event in EVENTS)
        (self._home / "upsmon.conf").write_text(MONITOR.format(shutdown=shutdown, home=self._home) + quiet)
        # Where upsmon keeps its PID cannot be set, so it gets a /run of its own.
        script = "mount -t tmpfs run /run; mkdir /run/nut; exec /lib/nut/upsmon -D -u root"
        return self._host.start("unshare", "--mount", "sh", "-ec", script, env=self._env)

    def set(self, variable, value):
        self._host.command("upsrw", "-s", f"{variable}={value}", "-u", "test", "-p", "test", UPS)
        wait_for(lambda: self._get(variable) == value, f"{variable} to be {value}")

    def _get(self, variable):
        return self._host.command("upsc", UPS, variable, status=None).stdout.strip()
