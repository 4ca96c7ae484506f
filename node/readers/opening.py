"""Hand a recording to the reader for its format."""

import stat
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from sensemble.errors import InputError
from sensemble.node.readers.delimited import open_delimited
from sensemble.node.readers.live import open_live
from sensemble.node.readers.npy import open_npy
from sensemble.node.readers.raw import open_raw
from sensemble.node.readers.recognise import HEAD_BYTES, recognise
from sensemble.node.readers.seismic import open_seismic
from sensemble.node.readers.sigmf import open_sigmf
from sensemble.node.readers.stream import Chunk, Metadata, Stream
from sensemble.recording import Reading, Recording
from sensemble.scenario.formats import FORMATS, RAW_FORMATS
from sensemble.tables.text import Warn, open_binary, unreadable


@dataclass(frozen=True)
class _Corrected:
    """A reader's stream, with the keys that overrule its file."""

    stream: Stream
    sample_rate: float
    is_complex: bool
    start: float
    absolute: bool
    metadata: Metadata

    def chunks(self) -> Iterator[Chunk]:
        return self.stream.chunks()

    def close(self) -> None:
        self.stream.close()


def open_stream(recording: Recording, warn: Warn) -> Stream:
    """Open one channel of a file or pipe.

    Both this and `chunks` may raise InputError or call `warn`. However often the stream is
    read, each warning is given once.
    """
    stream = _open(recording, _once(warn))
    metadata = getattr(stream, "metadata", Metadata())
    if not metadata.format_from:
        metadata = replace(metadata, format_from="`format`" if recording.format else "the content")
    if recording.centre_frequency is not None:
        metadata = replace(metadata, centre_frequency=recording.centre_frequency)
    if recording.true_sample_rate:
        metadata = replace(metadata, rate_from="`true_sample_rate`")
    rate = recording.true_sample_rate or stream.sample_rate
    return _Corrected(stream, rate, stream.is_complex, stream.start, stream.absolute, metadata)


def reading_of(stream: Stream) -> Reading:
    known = stream.metadata
    samples = (
        f"{known.format} (from {known.format_from}) "
        f"at {stream.sample_rate:,.9g} Hz (from {known.rate_from})"
    )
    start_from = f"from {known.start_from}" if known.start_from else "no start is stated"
    return Reading(samples, start_from, stream.start, stream.absolute)


def _open(recording: Recording, warn: Warn) -> Stream:
    if recording.format not in (None, *FORMATS):
        raise InputError(
            f"{recording.path}: the format {recording.format!r} is not one of {', '.join(FORMATS)}"
        )
    path = Path(recording.path)
    if recording.path == "-" or _is_pipe(path) or recording.live:
        return open_live(recording, warn)
    with open_binary(path) as file:
        head = file.read(HEAD_BYTES)
    if not head:
        raise InputError(f"{path}: the file is empty")
    return _open_file(recording, recording.format or recognise(path, head), warn)


def _once(warn: Warn) -> Warn:
    given: set[str] = set()

    def warn_once(message: str) -> None:
        if message not in given:
            given.add(message)
            warn(message)

    return warn_once


def _is_pipe(path: Path) -> bool:
    try:
        return stat.S_ISFIFO(path.stat().st_mode)
    except OSError as error:
        raise unreadable(path, error) from error


def _open_file(recording: Recording, name: str | None, warn: Warn) -> Stream:
    if name in RAW_FORMATS:
        return open_raw(recording, name, warn)
    match name:
        case "csv" | "tsv":
            return open_delimited(recording, warn)
        case "wav" | "flac":
            from sensemble.node.readers.audio import open_audio  # Loads libsndfile.

            return open_audio(recording, warn)
        case "sigmf":
            return open_sigmf(recording, warn)
        case "npy":
            return open_npy(recording, warn)
    return open_seismic(recording, warn, certain=name is not None)
