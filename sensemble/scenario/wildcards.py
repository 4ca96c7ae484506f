"""The files that a recording's names and wildcards stand for."""

import os
import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path

from sensemble.errors import InputError
from sensemble.recording import Recording

MAX_FILES = 100_000
_WILD = re.compile(r"[*?[]")
# Files that hold the samples of another, and that other's ending.
_DATA_OF = {".sigmf-data": ".sigmf-meta", ".QBN": ".QHD"}


def has_wildcard(text: str) -> bool:
    return bool(_WILD.search(text))


def recording_files(recording: Recording) -> list[Path]:
    """In the order of the list, and within a wildcard in natural order: 2 before 10."""
    files = dict.fromkeys(file for text in recording.paths for file in _files(Path(text)))
    if len(files) > MAX_FILES:
        raise InputError(f"{recording.path}: {len(files):,} files; the limit is {MAX_FILES:,}")
    return [
        file
        for file in files
        if file.suffix not in _DATA_OF or file.with_suffix(_DATA_OF[file.suffix]) not in files
    ]


def _files(path: Path) -> list[Path]:
    try:
        if os.path.lexists(path) or not has_wildcard(str(path)):
            path.stat()
            if path.is_dir():
                raise InputError(f"{path}: is a folder, not a file; for its files, name {path}/*")
            return [path]
        found = sorted(_matches(Path(), path.parts), key=_natural)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None
    if not found:
        raise InputError(f"{path}: No such file, and none matches it as a wildcard")
    return found


def _matches(folder: Path, parts: tuple[str, ...]) -> Iterator[Path]:
    """Unlike `glob`, this takes a part that exists as it is, such as a folder named run[1]."""
    if not parts:
        yield from [folder] * folder.is_file()
    elif os.path.lexists(folder / parts[0]):
        yield from _matches(folder / parts[0], parts[1:])
    elif has_wildcard(parts[0]) and folder.is_dir():
        shown = [p for p in folder.iterdir() if p.name[0] != "." or parts[0][0] == "."]
        if parts[0] == "**":
            yield from _matches(folder, parts[1:] or ("*",))
        for path in shown:
            if parts[0] != "**" and fnmatchcase(path.name, parts[0]):
                yield from _matches(path, parts[1:])
            elif parts[0] == "**" and path.is_dir() and not path.is_symlink():
                yield from _matches(path, parts)


def _natural(path: Path) -> list[str | int]:
    return [int(s) if i % 2 else s for i, s in enumerate(re.split(r"(\d+)", str(path)))]
