"""Installed outside the checkout, in each of the usual ways, wpp does its main job."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.compiler import CHECKOUT

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600), pytest.mark.xdist_group("install")]


def call(*argv, cwd=None):
    result = subprocess.run(argv, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def oldest_python():
    """Python 3.10, the oldest that wpp supports, where this machine has it."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for python in [*pyenv.glob("versions/3.10*/bin/python"), shutil.which("python3.10")]:
        if python and subprocess.run([python, "-c", "import ensurepip"], capture_output=True).returncode == 0:
            return python
    return sys.executable


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree, committed to a new repository, so without anything that was built."""
    folder = tmp_path_factory.mktemp("repository")
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
    call(*git, "init", folder)
    call(*git, f"--git-dir={folder}/.git", f"--work-tree={CHECKOUT}", "add", "--all", cwd=CHECKOUT)
    call(*git, "commit", "--message=Test", cwd=folder)
    call(*git, "checkout", ".", cwd=folder)
    return folder


def built(kind, repository, folder):
    call(sys.executable, "-m", "build", "--no-isolation", f"--{kind}", "--outdir", folder, repository)
    return next(folder.iterdir())


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_installed_wpp_saves_and_restores_redis(source, repository, tmp_path, make_job, redis):
    wanted = f"git+{repository.as_uri()}" if source == "git" else built(source, repository, tmp_path / "dist")
    venv = tmp_path / "venv"
    call(oldest_python() if source == "sdist" else sys.executable, "-m", "venv", "--without-pip", venv)
    call(sys.executable, "-m", "pip", "--python", venv / "bin/python", "install", wanted, cwd=tmp_path)

    job = make_job(commands=venv / "bin")
    assert job.command("python", "-c", "import wpp_user; print(wpp_user.__file__)").stdout.startswith(
        str(venv)
    )
    job.run(redis.argv())
    redis.wait_until_up()
    digest = redis.fill()
    job.persist()
    job.restore()
    assert redis.digest() == digest
