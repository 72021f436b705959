import json
from pathlib import Path

import pytest

from tests.guest.image import Image
from tests.guest.job import GuestJob
from tests.guest.machine import Guest
from tests.released.make import CPU

HERE = Path(__file__).parent
# Each with the secret that its program holds.
STORES = pytest.mark.parametrize(
    ("archive", "secret"), [("format-1.tar.gz", "ihfllakhchgppnlj"), ("format-2.tar.gz", "mnfdlfaalmhaindd")]
)


@STORES
def test_it_opens_whole(job, archive, secret):
    job.command("tar", "xzf", HERE / archive, "--no-same-owner", "-C", job.root)
    job.wpp("verify")
    contents = json.loads(job.wpp("inspect", "--json").stdout)
    assert [generation["number"] for generation in contents["generations"]] == [1, 2]
    assert [(each["pid"], each["executable"]) for each in contents["processes"]] == [(2, "/usr/bin/tiny")]
    assert secret.encode() in (job.store / "data").read_bytes()


@pytest.mark.slow
@STORES
def test_it_resumes_and_saves_again_although_its_program_is_gone(archive, secret):
    with Image() as image, Guest(image) as guest:
        image.add(HERE / archive, "/opt/store.tar.gz")
        guest.boot("6.12", cpu=CPU)
        guest.run("tar xzf /opt/store.tar.gz")
        job = GuestJob(guest)
        job.restore()
        job.wait_until("[ -p /data/store/trigger ]")
        job.persist()
        guest.run("touch go")
        job.restore()
        assert job.wait() == 0, job.output
        assert f"secret {secret} {secret}" in job.output
