"""PR_SET_PTRACER needs a kernel with Yama."""

import pytest

from tests.guest.test_shared_memory import UserJob


@pytest.mark.slow
def test_a_process_keeps_its_ptracer(guest):
    job = UserJob(guest)
    guest.boot("6.1")
    guest.run("chown user /data; echo 1 > /proc/sys/kernel/yama/ptrace_scope")
    job.run("ptracer")
    nonce = job.wait_for_line("ready")
    for _ in range(2):
        job.persist()
        job.restore()
        job.wait_for_line("wpp-restore:")
    job.finish(nonce)
