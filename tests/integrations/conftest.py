from pathlib import Path

import pytest

from tests.integrations.host import Host

PROGRAMS = Path(__file__).with_name("programs")


@pytest.fixture
def listener():
    return PROGRAMS / "listener.c"


@pytest.fixture
def compute():
    return PROGRAMS / "compute.c"


@pytest.fixture
def make_host(job):
    return lambda name="localhost": Host(job, name)


@pytest.fixture
def host(make_host):
    return make_host()
