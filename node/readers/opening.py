"""Hand each of a recording's files and channels to the reader for its format."""

import importlib
import re
import stat
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from sensemble.errors import InputError
from sensemble.node.readers.channels import chosen_channels, may_be_several
from sensemble.node.readers.delimited import open_delimited
from sensemble.node.readers.live import open_live
from sensemble.node.readers.miniseed import is_miniseed
from sensemble.node.readers.npy import open_array, open_npy
from sensemble.node.readers.raw import open_raw, open_sdriq
from sensemble.node.readers.recognise import HEAD_BYTES, recognise
from sensemble.node.readers.seismic import open_seismic, open_traces
from sensemble.node.readers.series import Part, series
from sensemble.node.readers.sigmf import open_sigmf
from sensemble.node.readers.stream import Chunk, Metadata, Stream, baseband
from sensemble.recording import Reading, Recording
from sensemble.scenario.formats import FORMATS, RAW_FORMATS
from sensemble.scenario.wildcards import recording_files
from sensemble.tables.text import Warn, open_binary

_MOST_ALIKE = 3  # files that are named for one kind of warning
_NO_SAMPLES = ("holds no samples", "is empty")


def open_channels(recording: Recording, warn: Warn) -> list[Stream]:
    """Open each channel of a sensor: of a pipe, an array, a file or many files.

    Both this and `chunks` may raise InputError or call `warn`. However often the streams are
    read, each warning is given once.
    """
    warn = _once(warn)
    if recording.format not in (None, *FORMATS):
        raise InputError(
            f"{recording.path}: the format {recording.format!r} is not one of {', '.join(FORMATS)}"
        )
    several = may_be_several(recording.channel)
    if recording.path == "-" or recording.live or _is_pipe(recording.path):
        if several:
            raise InputError(f"{recording.path}: a live sensor reads one channel; name just one")
        return [_corrected(open_live(recording, warn), recording)]
    paths = [recording.path] if recording.in_memory else map(str, recording_files(recording))
    files = [replace(recording, path=path, more_paths=()) for path in paths]
    if len(files) == 1 and not several:
        return [_open(files[0], warn)]
    streams = [_joined(each, warn) for each in _by_channel(recording, files, warn)]
    if len({(round(s.sample_rate / streams[0].sample_rate, 4), s.is_complex) for s in streams}) > 1:
        rates = " and ".join(dict.fromkeys(f"{s.sample_rate:g} Hz" for s in streams))
        raise InputError(
            f"{recording.path}: the channels that `channel` means are at {rates}; "
            "a sensor's must have one rate, and be all real or all I/Q"
        )
    return streams


def open_stream(recording: Recording, warn: Warn) -> Stream:
    """As `open_channels`, for the first channel."""
    return open_channels(recording, warn)[0]


def preload_reader(recording: Recording) -> None:
    """Import the library that reads it. If anything is wrong with it, its node will say so."""
    if recording.live or recording.in_memory:
        return
    with suppress(InputError, OSError):
        path = recording_files(recording)[0]
        if path.is_file():
            with open_binary(path) as file:
                head = file.read(HEAD_BYTES)
            if is_miniseed(head):
                importlib.import_module("pymseed")


def reading_of(*streams: Stream, recording: Recording | None = None) -> Reading:
    """How a sensor's channels are read. `recording` is needed only for its band."""
    first = min(streams, key=lambda stream: stream.start)
    known = first.metadata
    files = len({path for stream in streams for path in stream.metadata.files})
    samples = (
        f"{len(streams)} channels of " * (len(streams) > 1)
        + f"{known.format} (from {known.format_from}) "
        + f"in {files:,} files " * (files > 1)
        + f"at {first.sample_rate:,.9g} Hz (from {known.rate_from})"
    )
    tuning = None
    if recording and known.centre_frequency and (band := baseband(first, recording)):
        low, high = (known.centre_frequency + edge for edge in band)
        samples += f", from {low / 1e6:.9g} to {high / 1e6:.9g} MHz"
        tuning = (band, known.centre_frequency) if band == recording.band else None
    start_from = f"from {known.start_from}" if known.start_from else "no start is stated"
    seconds = known.length / first.sample_rate if known.length else None
    return Reading(samples, start_from, first.start, first.absolute, seconds, tuning)


def _by_channel(recording: Recording, files: list[Recording], warn: Warn) -> list[list[Recording]]:
    """For each channel of the sensor, the files that hold it."""
    held: dict[Recording, tuple[str, ...]] = {}
    for file, stream in _opened([replace(f, channel=0) for f in files], warn, aloud=False):
        held[file], seismic = stream.metadata.channels, stream.metadata.seismic
        # Only seismic files hold one component each, of which a single one may be wanted.
        if not seismic and not may_be_several(recording.channel):
            return [files]
    names = list(dict.fromkeys(name for channels in held.values() for name in channels))
    if not seismic and len(set(held.values())) == 1:  # their names may be blank, or repeat
        wanted = chosen_channels(recording, next(iter(held.values())), seismic, warn)
        return [[replace(file, channel=number) for file in held] for number in wanted]
    names = sorted(names) if seismic else names
    return [
        [replace(f, channel=has.index(names[i])) for f, has in held.items() if names[i] in has]
        for i in chosen_channels(recording, names, seismic, warn)
    ]


def _joined(files: list[Recording], warn: Warn) -> Stream:
    if len(files) == 1:
        return _open(files[0], warn)
    parts = [Part.of(file, stream) for file, stream in _opened(files, warn)]
    return series(parts, partial(_open, warn=warn), warn)


def _opened(
    files: list[Recording], warn: Warn, aloud: bool = True
) -> Iterator[tuple[Recording, Stream]]:
    """Each in turn. A recorder whose battery failed leaves an empty file, which is passed over."""
    empty = 0
    for file in files:
        try:
            stream = _open(file, warn if aloud else lambda text: None)
        except InputError as error:
            if not str(error).endswith(_NO_SAMPLES) or (empty := empty + 1) == len(files):
                raise
            warn(f"{error}, and is left out")
        else:
            with closing(stream):
                yield file, stream


def _open(recording: Recording, warn: Warn) -> Stream:
    """One channel of one file."""
    if held := recording.in_memory:
        opener = open_traces if isinstance(held.data, list) else open_array
        return _corrected(opener(recording, held.data, warn), recording)
    path = Path(recording.path)
    with open_binary(path) as file:
        head = file.read(HEAD_BYTES)
    if not head:
        raise InputError(f"{path}: the file is empty")
    name = recording.format or recognise(path, head)
    return _corrected(_open_as(name, recording, warn), recording)


def _open_as(name: str | None, recording: Recording, warn: Warn) -> Stream:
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
        case "sdriq":
            return open_sdriq(recording, warn)
        case "npy":
            return open_npy(recording, warn)
    return open_seismic(recording, warn, certain=name is not None)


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


def _corrected(stream: Stream, recording: Recording) -> Stream:
    known = replace(stream.metadata, files=(recording.path,))
    if not known.format_from:
        known = replace(known, format_from="`format`" if recording.format else "the content")
    if recording.centre_frequency is not None:
        known = replace(known, centre_frequency=recording.centre_frequency)
    if recording.true_sample_rate:
        known = replace(known, rate_from="`true_sample_rate`")
    rate = recording.true_sample_rate or stream.sample_rate
    return _Corrected(stream, rate, stream.is_complex, stream.start, stream.absolute, known)


def _once(warn: Warn) -> Warn:
    given: set[str] = set()
    kinds: Counter[str] = Counter()

    def warn_once(message: str) -> None:
        kind = re.sub(r"[\d,]+", "", message.partition(": ")[2] or message)
        if message not in given and kinds[kind] <= _MOST_ALIKE:
            given.add(message)
            kinds[kind] += 1
            warn(message + " (more like this are not shown)" * (kinds[kind] > _MOST_ALIKE))

    return warn_once


def _is_pipe(path: str) -> bool:
    try:
        return stat.S_ISFIFO(Path(path).stat().st_mode)
    except OSError:
        return False
