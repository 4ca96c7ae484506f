"""Putting a deployment into its folder, without harming anything that is already there."""

import json
import os
import shlex
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from sensemble.errors import InputError
from sensemble.tables.text import read_text

# Lists what was written, so that `--replace` removes that and nothing else.
MANIFEST = ".deployed"


@dataclass(frozen=True)
class Deployment:
    files: Mapping[str, str | Path]  # by relative path: a text, or a file to copy
    private: bool  # otherwise a container's user must be able to read it, whatever the umask
    what: str
    how: str  # to start it; {folder} is filled in


def write_deployment(deployment: Deployment, folder: Path, replace: bool) -> str:
    """Return what to tell the user."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if (earlier := deployed_files(folder)) and not replace:
            raise InputError(
                f"--out: {folder}: already holds a deployment. --replace makes a new one with new "
                "keys, which processes that keep the old ones cannot join; --update keeps the keys"
            )
        _check_free(folder, [name for name in deployment.files if name not in earlier])
        # Staged, so that a full disk or an unreadable recording leaves the old keys in place.
        with tempfile.TemporaryDirectory(dir=folder, prefix=".staging-") as staging:
            staged = _stage(deployment, Path(staging))
            _list(folder, sorted({*earlier, *staged}))
            for name in earlier - staged.keys():  # a running process may be reading the rest
                (folder / name).unlink(missing_ok=True)
            for name, path in staged.items():
                _make_parents(folder, name, 0o700 if deployment.private else 0o755)
                path.replace(folder / name)
        _list(folder, sorted(staged))
    except FileExistsError as error:
        raise InputError(f"--out: {error.filename}: is a file, not a folder") from None
    except OSError as error:
        raise InputError(f"{error.filename or folder}: {error.strerror}") from None
    how = deployment.how.replace("{folder}", shlex.quote(str(folder)))
    return f"Wrote {deployment.what} to {folder}.\n{how}"


def write_secret(path: Path, text: str) -> None:
    """At no moment can another user read it, and a reader sees all of it or none."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent)
    with os.fdopen(descriptor, "w") as file:
        file.write(text)
    Path(temporary).replace(path)


def deployed_files(folder: Path) -> set[str]:
    manifest = folder / MANIFEST
    if not os.path.lexists(manifest):
        return set()
    try:
        names = set(json.loads(read_text(manifest, limit=2**24)))
        inside = all((folder / n).parent.resolve().is_relative_to(folder.resolve()) for n in names)
    except (ValueError, TypeError):
        inside = False
    if not inside:
        raise InputError(f"{manifest}: is not a list of files in this folder; use another --out")
    return names


def _check_free(folder: Path, names: list[str]) -> None:
    for name in names:
        if os.path.lexists(folder / name):
            raise InputError(f"--out: {folder / name}: would be overwritten; use another folder")


def _stage(deployment: Deployment, staging: Path) -> dict[str, Path]:
    staged = {name: staging / str(number) for number, name in enumerate(deployment.files)}
    for name, content in deployment.files.items():
        if isinstance(content, Path):
            shutil.copyfile(content, staged[name])
        else:
            staged[name].write_text(content, encoding="utf-8")
        private = deployment.private and not name.endswith(".service")
        staged[name].chmod(0o600 if private else 0o644)
    return staged


def _make_parents(folder: Path, name: str, mode: int) -> None:
    for parent in reversed(Path(name).parents[:-1]):
        (folder / parent).mkdir(exist_ok=True)
        (folder / parent).chmod(mode)


def _list(folder: Path, names: list[str]) -> None:
    (folder / MANIFEST).write_text(json.dumps(names, indent=1) + "\n")
