"""However it is installed, sensemble is one top-level name, and all of it is there."""

import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

pytestmark = [pytest.mark.release, pytest.mark.timeout(300)]

CHECKOUT = Path(__file__).parents[2]
PROGRAM = """
import node, protocol, fusion, launcher, sensemble

print(sensemble.__file__)
print(len(sensemble.run(sensemble.load_scenario(), 50, out="out").decisions.window), node.OWNER)
"""


def git(*arguments, cwd):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    return subprocess.check_output(["git", *identity, *arguments], cwd=cwd, text=True)


@pytest.fixture
def clone(tmp_path):
    """The checkout as it stands, with nothing that git ignores."""
    folder = tmp_path / "clone"
    for name in git("ls-files", "-zco", "--exclude-standard", cwd=CHECKOUT).split("\0")[:-1]:
        if os.path.lexists(CHECKOUT / name):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, folder / name, follow_symlinks=False)
    return folder


def from_an_sdist(clone):
    code = "from setuptools.build_meta import build_sdist; build_sdist('../dist')"
    subprocess.run([sys.executable, "-c", code], cwd=clone, check=True)
    (archive,) = (clone.parent / "dist").iterdir()
    with tarfile.open(archive) as opened:
        assert not [member.name for member in opened if member.issym()]
    return archive


def from_a_git_url(clone):
    for command in (["init"], ["add", "."], ["commit", "--message", "all"]):
        git(*command, cwd=clone)
    return f"git+{clone.as_uri()}"


@pytest.mark.parametrize("source", [from_an_sdist, from_a_git_url])
def test_it_installs_whole_and_runs_beside_the_users_own_modules(clone, tmp_path, source):
    site, work = tmp_path / "site", tmp_path / "work"
    expected = {
        f"{folder}/{path.relative_to(clone / folder)}".removeprefix("sensemble/")
        for folder in ("sensemble", "node", "fusion", "protocol", "launcher")
        for root, _, names in os.walk(clone / folder)
        for path in (Path(root, name) for name in names)
    }
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-compile"]
    install = [sys.executable, "-m", "pip", "install", *offline, "--target", site]
    subprocess.run([*install, source(clone)], check=True)
    assert {p.name for p in site.iterdir() if p.suffix != ".dist-info"} == {"bin", "sensemble"}
    package = site / "sensemble"
    assert {str(p.relative_to(package)) for p in package.rglob("*") if p.is_file()} == expected

    work.mkdir()
    for name in ("node", "protocol", "fusion", "launcher"):
        (work / f"{name}.py").write_text("OWNER = 'mine'")
    (work / "program.py").write_text(PROGRAM)
    environment = os.environ | {"PYTHONPATH": str(site)}
    printed = subprocess.check_output([sys.executable, "program.py"], cwd=work, env=environment)
    assert printed.decode().splitlines() == [str(package / "__init__.py"), "50 mine"]
    assert (work / "out/report.html").exists()
