"""python -m tests.released.make FILE: writes a store of the current format, and prints its program's secret.

It is made in the guest, on the plainest CPU, so that any machine can restore it there.
"""

import base64
import sys
from pathlib import Path

from tests.guest.image import Image
from tests.guest.job import GuestJob
from tests.guest.machine import Guest

CPU = "qemu64"


def main(target):
    with Image() as image, Guest(image) as guest:
        image.add_c(Path(__file__).with_name("tiny.c"), ["-static", "-nostdlib", "-s"])
        guest.boot("6.1", cpu=CPU)
        job = GuestJob(guest)
        job.run("env -i /usr/bin/tiny")
        secret = job.wait_for_line("secret").split()[0]
        job.trigger("snapshot")
        job.persist()
        packed = guest.run("tar cz store/data store/job store/lock | base64").stdout
    Path(target).write_bytes(base64.b64decode(packed))
    print(secret)


if __name__ == "__main__":
    main(sys.argv[1])
