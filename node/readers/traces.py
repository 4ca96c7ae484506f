"""Have ObsPy decode a file, without the globs, URLs and pickles that `obspy.read` allows."""

import gzip
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import EntryPoint, distributions
from pathlib import Path
from typing import Any, BinaryIO

from sensemble.errors import InputError, RunError
from sensemble.tables.text import Warn, open_binary

MAX_WHOLE_BYTES = 128 << 20
GZIP_MARK = b"\x1f\x8b\x08"
_GROUP = "obspy.plugin.waveform."
_IF_RAW = "for raw samples, set `format` and `sample_rate`"
_UNKNOWN = f"the format is not recognised; {_IF_RAW}"
# ObsPy knows these by plausible header values alone, which other data can have by chance.
_UNMARKED = {"WIN", "SU", "GCF", "DMX", "ALSEP_PSE", "ALSEP_WTN", "ALSEP_WTH", "CYBERSHAKE"}

Trace = Any  # ObsPy has no type hints.


def _require_obspy(path: Path, certain: bool) -> None:
    try:
        with warnings.catch_warnings(action="ignore"):
            import obspy  # noqa: F401
    except ImportError as error:
        if error.name != "obspy":
            raise RunError(f"{path} needs ObsPy, which is installed but broken: {error}") from error
        cause = "this seismic format needs" if certain else f"{_UNKNOWN}. Seismic formats need"
        raise InputError(
            f'{path}: {cause} ObsPy; in a clone of sensemble, run: pip install ".[seismic]"'
        ) from None


@contextmanager
def unpacked(path: Path) -> Iterator[BinaryIO | gzip.GzipFile]:
    with open_binary(path) as file:
        packed = file.read(3) == GZIP_MARK
        file.seek(0)
        try:
            yield gzip.GzipFile(fileobj=file) if packed else file
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{path}: the gzip data is damaged or cut short: {error}") from error


@cache
def _plugins() -> dict[tuple[str, str], EntryPoint]:
    return {
        (point.group.removeprefix(_GROUP), point.name): point
        for distribution in distributions()
        for point in distribution.entry_points
        if point.group.startswith(_GROUP)
    }


def read_whole(path: Path, warn: Warn, *, certain: bool) -> tuple[str, list[Trace]]:
    """The format and the traces of a file that ObsPy can only read at once."""
    _require_obspy(path, certain)
    too_large = InputError(
        f"{path}: past {MAX_WHOLE_BYTES >> 20} MiB, seismic data must be miniSEED; convert or "
        f"split the file, or {_IF_RAW}"
    )
    if path.stat().st_size > MAX_WHOLE_BYTES:
        raise too_large
    with unpacked(path) as file:
        if not isinstance(file, gzip.GzipFile):
            return _read_named(path, path, warn)
        # Several of ObsPy's readers take nothing but a file's name.
        with tempfile.NamedTemporaryFile() as copy:
            while data := file.read(1 << 20):
                copy.write(data)
                if copy.tell() > MAX_WHOLE_BYTES:
                    raise too_large
            copy.flush()
            return _read_named(Path(copy.name), path, warn)


def _read_named(source: Path, path: Path, warn: Warn) -> tuple[str, list[Trace]]:
    from obspy.core.util.base import ENTRY_POINTS

    # Merely asking whether a file is a pickle can run the code in it.
    names = [name for name in ENTRY_POINTS["waveform"] if name not in ("PICKLE", "WAV")]
    names = [name for name in names if (name, "isFormat") in _plugins()]
    name = next((name for name in names if _is_format(name, source)), None)
    if name is None:
        raise InputError(
            f"{path}: {_UNKNOWN}" + ("" if source == path else ", and unpack the file")
        )
    read = _plugins()[name, "readFormat"].load()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            traces = list(read(str(source)))
        except MemoryError:
            raise
        except Exception as error:  # ObsPy raises the base class itself.
            raise InputError(
                f"{path}: it looks like {name} but cannot be read ({error}); {_IF_RAW}"
            ) from error
    if name in _UNMARKED:
        warn(f"{path}: the file is read as {name}, which has no signature; {_IF_RAW}")
    for warning in caught or ():
        # ObsPy remarks on every SAC period that single precision cannot hold exactly.
        if issubclass(warning.category, UserWarning) and "rounded" not in str(warning.message):
            warn(f"{path}: {' '.join(str(warning.message).split())}")
    return name, traces


def _is_format(name: str, source: Path) -> bool:
    with warnings.catch_warnings(action="ignore"):
        try:
            is_format = _plugins()[name, "isFormat"].load()
        except ImportError:  # Another package's format may need what is not installed.
            return False
        try:
            return bool(is_format(str(source)))
        except Exception:  # Some of the checks fail, in any way, on another format's bytes.
            return False
