import os
import random
import signal
from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("tests.support")

from tests.support import ROOT, USER, Job, Redis  # noqa: E402


def pytest_addoption(parser):
    parser.addoption(
        "--all-modes",
        action="store_true",
        help="run each C program as root and as a user, in both tracking modes",
    )


def pytest_configure(config):
    # A shell ignores these for a command in the background, and the jobs of the tests would inherit that.
    for number, action in ((signal.SIGINT, signal.default_int_handler), (signal.SIGQUIT, signal.SIG_DFL)):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, action)
    config.addinivalue_line("markers", "root: needs root, and is skipped without")
    config.addinivalue_line("markers", "slow: takes more than a few seconds, so it starts early")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.get_closest_marker("slow") is None)
    if os.geteuid() != 0:
        for item in items:
            if item.get_closest_marker("root"):
                item.add_marker(pytest.mark.skip(reason="needs root"))


def _forbid_skip(report):
    if report.skipped and os.environ.get("WPP_TEST_NO_SKIP") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"WPP_TEST_NO_SKIP is set, and this was skipped: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _forbid_skip((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _forbid_skip((yield))


@pytest.fixture
def make_job():
    """Makes any number of jobs, with Job's arguments, and cleans up after them."""
    with ExitStack() as jobs:
        yield lambda *args, **kwargs: jobs.enter_context(Job(*args, **kwargs))


@pytest.fixture
def job(make_job):
    """A job of whoever runs the tests."""
    return make_job()


@pytest.fixture
def user_job(make_job):
    """A job of an ordinary user, with no capability."""
    return make_job(USER)


@pytest.fixture(params=[pytest.param(ROOT, id="root", marks=pytest.mark.root), pytest.param(USER, id="user")])
def account(request):
    return request.param


@pytest.fixture
def any_job(make_job, account):
    """Runs the test twice: with a job of root, and with one of an ordinary user."""
    return make_job(account)


@pytest.fixture
def moments(request):
    """Seeded randomness for when to strike. $WPP_TEST_SEED picks other moments."""
    return random.Random(f"{request.node.name} {os.environ.get('WPP_TEST_SEED', '')}")


@pytest.fixture
def redis():
    """A free port and a client for it. Start the server with job.run(redis.argv())."""
    return Redis()
