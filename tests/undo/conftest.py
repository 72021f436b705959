import pytest

from tests.undo.scripted import Scripted


@pytest.fixture
def script(user_job):
    return Scripted(user_job)


@pytest.fixture
def any_script(any_job):
    return Scripted(any_job)
