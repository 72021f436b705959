"""The units of `wpp setup systemd`, with real systemd as init, across a reboot."""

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


@pytest.fixture(scope="module")
def image():
    with Image() as image:
        for name in ("systemd", "systemd-executor", "systemd-journald", "systemd-shutdown"):
            if (SYSTEMD / name).exists():
                image.add(SYSTEMD / name)
        for path in ("/bin/systemctl", "/bin/journalctl", *(SYSTEMD / "system" / unit for unit in UNITS)):
            image.add(path)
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
