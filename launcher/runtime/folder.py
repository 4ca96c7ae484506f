"""The output folder: one run at a time, and no run's results are ever overwritten."""

import contextlib
import fcntl
import itertools
import json
import os
from pathlib import Path
from typing import Any

from sensemble.errors import InputError
from sensemble.fusion.storage.log import write_error
from sensemble.fusion.storage.recorder import CLOCK_FILE

# Names the deployment whose unfinished run is here, so that its fusion center can resume.
_UNFINISHED = "unfinished.txt"
_RESULTS = (
    *("summary.json", "decisions.csv", "events.csv", "processes.json", "report.html"),
    *(CLOCK_FILE, _UNFINISHED),
)


def claim_folder(folder: Path, deployment: str | None = None) -> Path | None:
    """Lock the folder for the life of this process, and move any earlier results aside.

    An unfinished run of the same deployment stays, to be resumed. Returns where results were moved.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _lock(folder)
        marker = folder / _UNFINISHED
        if deployment and marker.is_file() and marker.read_bytes().strip() == deployment.encode():
            return None
        archive = _move_aside(folder)
        if deployment:
            marker.write_text(deployment + "\n")
        elif not os.access(folder, os.W_OK):
            raise InputError(f"--out: {folder}: cannot be written to")
    except FileExistsError:
        raise InputError(f"--out: {folder}: is a file, not a folder") from None
    except OSError as error:
        raise InputError(f"--out: {error.filename or folder}: {error.strerror}") from None
    return archive


def mark_finished(folder: Path) -> None:
    (folder / _UNFINISHED).unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """A reader sees the whole file or none of it."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise write_error(path, error) from None


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def _lock(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"--out: {folder}: another run is writing there") from None
    except OSError:
        os.close(descriptor)  # some network file systems have no locks; go on without one


def _move_aside(folder: Path) -> Path | None:
    earlier = [folder / name for name in _RESULTS if os.path.lexists(folder / name)]
    if not earlier:
        return None
    places = (folder / f"earlier-{number}" for number in itertools.count(1))
    archive = next(place for place in places if not os.path.lexists(place))
    archive.mkdir()
    for path in earlier:
        path.rename(archive / path.name)
    return archive
