import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support.site import Site

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

COMMAND = str(Path(sys.executable).with_name("sensemble"))


@pytest.fixture(scope="session")
def shared():
    """The folder that holds cases/ and data/."""
    if not os.environ.get("SENSEMBLE_SHARED"):
        pytest.skip("SENSEMBLE_SHARED is not set")
    return Path(os.environ["SENSEMBLE_SHARED"]).absolute()


@pytest.fixture(scope="session")
def cli():
    """Run the installed command to its end."""

    def run(*arguments, **options):
        command = [COMMAND, *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, check=False, **options)

    return run


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    site.close()
