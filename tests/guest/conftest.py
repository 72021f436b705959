import pytest

from tests.guest.image import Image
from tests.guest.job import GuestJob
from tests.guest.machine import Guest


@pytest.fixture(scope="session")
def image():
    """Shared, so only add to it. A test that needs something changed makes an Image of its own."""
    with Image() as image:
        yield image


@pytest.fixture
def guest(image):
    with Guest(image) as guest:
        yield guest


@pytest.fixture
def job(guest):
    return GuestJob(guest)
