"""The files of an output folder, and the two ways in which they are written."""

import contextlib
import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sensemble.errors import InputError, RunError

# Appended to.
DECISIONS_FILE = "decisions.csv"
DAILY_FILES = "decisions-[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9].csv"
EVENTS_FILE = "events.csv"
# Replaced whole.
CLOCK_FILE = "clock.json"
CHECKPOINT_FILES = "checkpoint.json", "checkpoint-older.json"
STATUS_FILE = "status.json"
STRIPS_FILE = "strips.npz"
OVERVIEW_FILE = "overview.npz"
SO_FAR_FILE = "so-far.json"  # the summary of a run that is still going

_STORED = (
    *(DECISIONS_FILE, DAILY_FILES, EVENTS_FILE),
    *(CLOCK_FILE, *CHECKPOINT_FILES, STATUS_FILE, STRIPS_FILE, OVERVIEW_FILE, SO_FAR_FILE),
)
_BLOCK_BYTES = 2**20


def result_files(folder: Path) -> list[Path]:
    """All that a fusion center has written there."""
    return [path for path in sorted(folder.iterdir()) if any(map(path.match, _STORED))]


def write_error(path: Path, error: OSError) -> RunError:
    return RunError(f"cannot write {path}: {error.strerror}. What was written before is kept")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise write_error(path, error) from None


def replace_file(path: Path, content: str | bytes) -> None:
    """A reader sees the whole file or none of it."""
    draft = path.with_name(f".{path.name}.part")
    with writing(path):
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        draft.replace(path)


def remove_file(path: Path) -> None:
    with writing(path):
        path.unlink(missing_ok=True)


class AppendedFile:
    """Unbuffered, so that what a heartbeat acknowledges outlives this process.

    What the file holds is kept, up to its last whole line or to `size` bytes.
    """

    def __init__(self, path: Path, header: str, size: int | None = None) -> None:
        self.path = path
        with writing(path):
            self._file = path.open("a+b", buffering=0)
            self.size = self._whole_lines() if size is None else size
            if self.size < self._file.seek(0, os.SEEK_END):
                self._file.truncate(self.size)
        if not self.size:
            self.write(header.encode())

    def _whole_lines(self) -> int:
        end = self._file.seek(0, os.SEEK_END)
        while end > 0:
            start = self._file.seek(max(end - 4_096, 0))
            if (cut := self._file.read(end - start).rfind(b"\n")) >= 0:
                return start + cut + 1
            end = start
        return 0

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        with writing(self.path):
            while rest:
                rest = rest[self._file.write(rest) :]
        self.size += len(data)

    def close(self) -> None:
        self._file.close()


def whole_lines(path: Path, headers: tuple[str, ...], offset: int = 0) -> Iterator[bytes]:
    """The lines after the header, or from `offset`, in blocks. A torn last line is left out."""
    with path.open("rb") as file:
        found = file.readline(1_000).replace(b"\r", b"")
        if not any(header.encode().startswith(found) for header in headers):
            raise InputError(f"{path}: line 1: is not the header {headers[0].strip()}")
        file.seek(max(offset, file.tell()))
        while block := file.read(_BLOCK_BYTES):
            block += file.readline(_BLOCK_BYTES)
            if whole := block[: block.rfind(b"\n") + 1]:
                yield whole.replace(b"\r", b"") if b"\r" in whole else whole
            if len(whole) < len(block):
                return


def size_of(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def arrays_to_bytes(**arrays: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


def read_arrays(path: Path, **shapes: tuple[int | None, ...]) -> dict[str, NDArray[Any]] | None:
    """None unless the file holds numbers in these shapes, where None is any length."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
            arrays = {name: stored[name].astype(float) for name in shapes}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        return None
    for array, shape in zip(arrays.values(), shapes.values(), strict=True):
        if array.ndim != len(shape) or any(
            n and n != m for n, m in zip(shape, array.shape, strict=True)
        ):
            return None
    return arrays
