"""The units of `wpp setup systemd` and login sessions, with real systemd as init, across a reboot."""

import base64
import re
from pathlib import Path

import pytest

from tests.guest.image import Image
from tests.guest.machine import Guest

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

SYSTEMD = Path("/lib/systemd")
TARGETS = (
    "basic final local-fs multi-user network-online reboot shutdown sigpwr sockets sysinit umount".split()
)
UNITS = [*(f"{name}.target" for name in TARGETS), "systemd-reboot.service", "systemd-journald.socket"]
JOURNAL = """
[Unit]
DefaultDependencies=no
Requires=systemd-journald.socket
After=systemd-journald.socket
Before=sysinit.target
[Service]
Type=notify
ExecStart=/lib/systemd/systemd-journald
"""
AWKWARD = [
    b"%n %%",
    b"$HOME",
    b"${HOME}$$",
    b"a\"b'c",
    b"\\",
    b"\\x41",
    b"two\nlines",
    b"\x01\xc3\xa9\xe2\x80\xae",
    b";",
    b"",
    b"#",
]
FOLDER = "/data/a b%n$HOME"
# As sshd and a login shell would: the first holds the terminal and dies of SIGTERM, which hangs that up.
LOGIN = """#!/opt/wpp/bin/python
import pty, sys
pty.spawn(["sh", "-c", 'trap : TERM HUP; "$@" >> output 2>&1; echo $? > status; sync', "sh", *sys.argv[1:]])
"""


@pytest.fixture(scope="module")
def image():
    with Image() as image:
        for name in ("systemd", "systemd-executor", "systemd-journald", "systemd-shutdown"):
            if (SYSTEMD / name).exists():
                image.add(SYSTEMD / name)
        for name in ("systemctl", "journalctl", "systemd-run"):
            image.add(f"/bin/{name}")
        for unit in UNITS:
            image.add(SYSTEMD / "system" / unit)
        image.write("/usr/bin/log-in", LOGIN, 0o755)
        image.write(SYSTEMD / "system/systemd-journald.service", JOURNAL)
        image.link(
            SYSTEMD / "system/sysinit.target.wants/systemd-journald.service", "../systemd-journald.service"
        )
        image.link(SYSTEMD / "system/default.target", "multi-user.target")
        image.write("/etc/os-release", "ID=guest\n")
        # Only /data outlasts a boot.
        image.link("/etc/systemd/system", "/data/units")
        image.add_c("basic/variables.c")
        yield image


def boot(guest):
    guest.boot("6.12", init=[SYSTEMD / "systemd"])
    guest.run("until systemctl -q is-active multi-user.target; do sleep 0.5; done")


def spelled(word):
    """For the guest's shell, whose line takes only text."""
    return f'"$(echo {base64.b64encode(word).decode()} | base64 -d)"'


def journal_line(guest, word):
    search = f"journalctl -o cat -u wpp-job-odd | grep -m 1 '^{word} '"
    guest.run(f"for _ in $(seq 200); do {search} && exit; sleep 0.5; done; journalctl; false")
    return guest.run(search).stdout.split()[1]


def redis(guest, command):
    return guest.run(
        f"until redis-cli ping > /dev/null; do sleep 0.3; done; redis-cli {command}"
    ).stdout.strip()


def change_redis(guest):
    redis(guest, "SET nonce $(cat /proc/sys/kernel/random/uuid)")
    digest = redis(guest, "DEBUG DIGEST")
    assert re.fullmatch("[0-9a-f]{40}", digest) and int(digest, 16)
    return digest


def check_saved(guest, unit):
    guest.run(f"while systemctl is-active {unit} | grep -q '^active\\|deactivating'; do sleep 0.3; done")
    assert guest.run(f"systemctl is-active {unit}", status=None).stdout == "inactive\n"
    assert guest.run(f"systemctl show --value -p Result {unit}").stdout == "success\n"


def test_jobs_are_saved_at_sigpwr_stop_and_shutdown_and_resume_at_boot(image):
    with Guest(image) as guest:
        boot(guest)
        guest.run(
            f"""
            mkdir units '{FOLDER}'; chown user '{FOLDER}'
            wpp setup systemd --install --name cache redis-server --save '' --enable-debug-command local
            cd '{FOLDER}'
            wpp setup systemd --install --name odd --run-as user --store 'st ore%h' \\
                variables {" ".join(map(spelled, AWKWARD))}
            # The store of the first is under /var/lib, which must outlast the boot too.
            mkdir -p /data/lib /var/lib; mount --bind /data/lib /var/lib
            printf '[Mount]\\nWhat=/data/lib\\nWhere=/var/lib\\nOptions=bind\\n' > /data/units/var-lib.mount
            systemctl enable wpp-sigpwr.service
            systemctl enable --now wpp-job-cache.service wpp-job-odd.service
            """
        )
        nonce = journal_line(guest, "ready")
        line = base64.b64decode(guest.run("base64 /proc/$(pidof variables)/cmdline").stdout)
        assert line.split(b"\0")[1:-1] == AWKWARD
        assert guest.run("stat -c %u /proc/$(pidof variables)").stdout == "1000\n"
        redis(guest, "DEBUG POPULATE 5000")

        digest = change_redis(guest)
        guest.run("kill -PWR 1")
        for unit in ("wpp-job-cache", "wpp-job-odd"):
            check_saved(guest, unit)
        guest.run("systemctl start wpp-job-cache wpp-job-odd")
        assert redis(guest, "DEBUG DIGEST") == digest

        guest.run("systemctl stop wpp-job-odd")
        check_saved(guest, "wpp-job-odd")
        digest = change_redis(guest)
        guest.run("systemctl --no-block reboot")
        guest.wait_until_off()

        # Nothing but RequiresMountsFor= asks for /var/lib.
        boot(guest)
        assert redis(guest, "DEBUG DIGEST") == digest
        guest.run(f"touch '{FOLDER}/go'")
        assert journal_line(guest, "passed") == nonce


def start_session(guest, unit, command):
    guest.run(
        f"""
        mkdir -p session; cd session; touch output; rm -f status
        setsid systemd-run --scope --unit {unit} -p SendSIGHUP=yes log-in {command} &
        until [ -p store/trigger ] && grep -q ^ready output; do
            [ ! -e status ] || {{ cat output; false; }}
            sleep 0.3
        done
        """
    )


def check_session_saved(guest):
    assert guest.run("cat session/status").stdout == "75\n", guest.run("cat session/output").stdout


def test_a_job_in_a_login_session_is_saved_when_that_is_stopped_and_at_shutdown(image):
    with Guest(image) as guest:
        boot(guest)
        start_session(guest, "first", "wpp-run --store store variables")
        guest.run("systemctl stop first.scope")
        check_session_saved(guest)
        start_session(guest, "second", "wpp-restore --store store")
        guest.run("systemctl --no-block reboot")
        guest.wait_until_off()

        guest.boot("6.12")
        check_session_saved(guest)
        output = guest.run("cd session; touch go; wpp-restore --store store >> output; cat output").stdout
        first, last = re.findall(r"(?m)^(?:ready|passed) (\w+)$", output)
        assert first == last
