"""The output folder: one run at a time, and no run's results are ever overwritten."""

import contextlib
import fcntl
import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sensemble.errors import InputError
from sensemble.fusion.storage.files import replace_file, result_files

# Names the deployment whose unfinished run is here, so that its fusion center can resume.
_UNFINISHED = "unfinished.txt"
_OURS = ("summary.json", "processes.json", "report.html", _UNFINISHED)


@contextlib.contextmanager
def claimed(folder: Path | None, deployment: str | None) -> Iterator[Path | None]:
    """Lock the folder, and move any earlier results aside. It yields where they were moved.

    An unfinished run of the same deployment stays, to be resumed.
    """
    with contextlib.ExitStack() as release:
        try:
            archive = _claim(folder, deployment, release) if folder else None
        except FileExistsError:
            raise InputError(f"--out: {folder}: is a file, not a folder") from None
        except OSError as error:
            raise InputError(f"--out: {error.filename or folder}: {error.strerror}") from None
        yield archive


def mark_finished(folder: Path) -> None:
    (folder / _UNFINISHED).unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    replace_file(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def _claim(folder: Path, deployment: str | None, release: contextlib.ExitStack) -> Path | None:
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    release.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # Closing is not enough, since another thread's fork may share the descriptor.
        release.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
    except BlockingIOError:
        raise InputError(f"--out: {folder}: another run is writing there") from None
    except OSError:
        pass  # some network file systems have no locks; go on without one
    marker = folder / _UNFINISHED
    if deployment and marker.is_file() and marker.read_bytes().strip() == deployment.encode():
        return None
    archive = _move_aside(folder)
    if deployment:
        marker.write_text(deployment + "\n")
    elif not os.access(folder, os.W_OK):
        raise InputError(f"--out: {folder}: cannot be written to")
    return archive


def _move_aside(folder: Path) -> Path | None:
    earlier = [folder / name for name in _OURS if os.path.lexists(folder / name)]
    earlier += result_files(folder)
    if not earlier:
        return None
    places = (folder / f"earlier-{number}" for number in itertools.count(1))
    archive = next(place for place in places if not os.path.lexists(place))
    archive.mkdir()
    for path in earlier:
        path.rename(archive / path.name)
    return archive
