"""A copy of an output folder on another host, kept up to date step by step."""

import contextlib
import fnmatch
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sensemble.fusion.storage import files

_PIECE_BYTES = 2**20
# Within one life of the fusion center these only ever grow, until a day's file expires.
_APPENDED = (files.DECISIONS_FILE, files.DAILY_FILES, files.EVENTS_FILE)
_REPLACED = (
    files.CLOCK_FILE,
    files.STRIPS_FILE,
    files.OVERVIEW_FILE,
    files.SO_FAR_FILE,
    files.STATUS_FILE,
)

Step = tuple[str, Any]


class Mirror:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._sizes: dict[str, int] = {}
        self._versions: dict[str, tuple[int, int]] = {}

    def changes(self) -> Iterator[Step]:
        """ "file" appends a piece, "replace" gives a whole file, and "remove" names one."""
        # Read first and sent last, so that they never speak of rows which have not arrived.
        replaced = [step for name in _REPLACED for step in self._replacement(name)]
        for pattern in _APPENDED:
            for path in sorted(self._folder.glob(pattern)):
                with contextlib.suppress(FileNotFoundError):
                    yield from self._growth(path)
        yield from replaced
        for known in (self._sizes, self._versions):
            for name in [name for name in known if not (self._folder / name).exists()]:
                del known[name]
                yield "remove", name

    def _growth(self, path: Path) -> Iterator[Step]:
        size = path.stat().st_size
        while (sent := self._sizes.get(path.name, 0)) < size:
            with path.open("rb") as file:
                file.seek(sent)
                piece = file.read(_PIECE_BYTES)
            self._sizes[path.name] = sent + len(piece)
            yield "file", (path.name, piece)

    def _replacement(self, name: str) -> Iterator[Step]:
        with contextlib.suppress(FileNotFoundError):
            found = (self._folder / name).stat()
            if (version := (found.st_ino, found.st_mtime_ns)) != self._versions.get(name):
                content = (self._folder / name).read_bytes()
                # A launcher of the first release knows only how to append.
                appended = name == files.CLOCK_FILE and name not in self._versions
                self._versions[name] = version
                yield "file" if appended else "replace", (name, content)


def apply(folder: Path, kind: str, content: Any) -> None:
    """Take one step. The other host can touch no file but those that a run writes."""
    name, data = (content, b"") if kind == "remove" else content
    if not any(fnmatch.fnmatchcase(name, pattern) for pattern in (*_APPENDED, *_REPLACED)):
        return
    if kind == "remove":
        files.remove_file(folder / name)
    elif kind == "file":
        with files.writing(folder / name), (folder / name).open("ab") as file:
            file.write(data)
    elif name == files.STATUS_FILE:  # its age is judged by this host's clock
        status = json.loads(data) | {"updated_unix": round(time.time(), 3)}
        files.replace_file(folder / name, json.dumps(status, indent=1) + "\n")
    else:
        files.replace_file(folder / name, data)
