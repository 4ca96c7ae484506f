"""The first release, installed from the repository's history into a cached environment."""

import fcntl
import os
import re
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

COMMIT = "6fef02d"
CHECKOUT = Path(__file__).parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sensemble"


class Version:
    """One installed sensemble."""

    def __init__(self, python):
        self.python, self.program = python, python.with_name("sensemble")

    def __call__(self, *arguments, **options):
        return succeed(self.program, *arguments, **options)

    def execute(self, code, folder):
        (folder / "program.py").write_text(code)
        return succeed(self.python, "program.py", cwd=folder)


def succeed(*command, **options):
    command = list(map(str, command))
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, f"{' '.join(command)}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def install(home, pins):
    found = subprocess.run(["git", "-C", CHECKOUT, "cat-file", "-e", COMMIT], check=False)
    if found.returncode:
        pytest.exit(
            f"the release, commit {COMMIT}, is not in this checkout's history; "
            "in a shallow clone, run `git fetch --unshallow`",
            returncode=1,
        )
    shutil.rmtree(home, ignore_errors=True)
    (home / "source").mkdir(parents=True)
    succeed("git", "-C", CHECKOUT, "archive", "--output", home / "source.tar", COMMIT)
    succeed("tar", "--extract", "--file", home / "source.tar", "--directory", home / "source")
    succeed(sys.executable, "-m", "venv", home / "venv")
    succeed(home / "venv/bin/python", "-m", "pip", "install", home / "source", *pins)
    (home / "installed").touch()


@pytest.fixture(scope="session")
def home():
    """With today's NumPy and SciPy, so that any difference in a number is sensemble's own."""
    pins = [f"{name}=={metadata.version(name)}" for name in ("numpy", "scipy")]
    folder = CACHE / "-".join([COMMIT, sys.implementation.cache_tag, *pins]).replace("==", "")
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "installed").exists():
            install(folder, pins)
    return folder


@pytest.fixture(scope="session")
def old(home):
    return Version(home / "venv/bin/python")


@pytest.fixture(scope="session")
def new():
    return Version(Path(sys.executable))


@pytest.fixture(scope="session")
def manual(home):
    """The code blocks of one of the release's pages."""

    def blocks(page, language):
        text = (home / "source/docs" / page).read_text()
        return re.findall(rf"^```{language}\n(.*?)^```", text, re.S | re.M)

    return blocks
