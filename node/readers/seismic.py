"""One channel of a seismic file, with its traces joined in the order of time."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sensemble.errors import InputError
from sensemble.node.readers.miniseed import is_miniseed, pieces
from sensemble.node.readers.options import find_channel, listed, settle_rate
from sensemble.node.readers.packed import BLOCK_SAMPLES
from sensemble.node.readers.stream import Chunk
from sensemble.node.readers.traces import Trace, read_records, read_whole, require_obspy, unpacked
from sensemble.recording import Recording
from sensemble.tables.text import Warn

_DAY = 86_400


@dataclass(frozen=True)
class _Segment:
    """A run of samples: a trace in memory, or the place in a miniSEED file to decode it from."""

    channel: str
    start_ns: int
    rate: float
    count: int
    trace: Trace = None
    piece: tuple[int, int] = (0, 0)  # offset and size


def _describe(trace: Trace) -> _Segment:
    stats = trace.stats
    return _Segment(trace.id, stats.starttime.ns, float(stats.sampling_rate), int(stats.npts))


@dataclass(frozen=True)
class SeismicStream:
    path: Path
    segments: tuple[_Segment, ...]  # in the order of time
    sample_rate: float
    warn: Warn
    is_complex: bool = False

    @property
    def start(self) -> float:
        return self.segments[0].start_ns / 1e9

    @property
    def absolute(self) -> bool:
        """ObsPy dates a trace that has no date from the first moment of 1970."""
        return abs(self.start) >= _DAY

    def chunks(self) -> Iterator[Chunk]:
        first, end, repeated = self.segments[0], 0, 0
        for segment, trace in self._traces():
            index = round((segment.start_ns - first.start_ns) * first.rate / 1e9)
            skip = min(max(end - index, 0), len(trace.data))
            for at in range(skip, len(trace.data), BLOCK_SAMPLES):
                block = np.ma.asarray(trace.data[at : at + BLOCK_SAMPLES], dtype=np.float64)
                yield Chunk(index + at, np.ma.masked_invalid(block).filled(np.nan))
            end, repeated = max(end, index + len(trace.data)), repeated + skip
        if repeated:
            self.warn(f"{self.path}: {repeated:,} samples overlap earlier ones and are left out")

    def _traces(self) -> Iterator[tuple[_Segment, Trace]]:
        if self.segments[0].trace is not None:
            yield from ((segment, segment.trace) for segment in self.segments)
            return
        piece, lost = None, 0
        decoded: dict[_Segment, Trace] = {}
        with unpacked(self.path) as file:
            for segment in self.segments:
                if segment.piece != piece:
                    piece = segment.piece
                    file.seek(piece[0])
                    traces, _ = read_records(file.read(piece[1]))
                    decoded = {replace(_describe(trace), piece=piece): trace for trace in traces}
                if segment in decoded:
                    yield segment, decoded[segment]
                else:
                    lost += segment.count
        if lost:
            self.warn(f"{self.path}: {lost:,} samples are in or near damaged records and left out")

    def close(self) -> None:
        """Each pass opens and closes the file itself."""


def open_seismic(recording: Recording, warn: Warn, *, certain: bool) -> SeismicStream:
    """`certain` is false for a file that came here because nothing else recognised it."""
    path = Path(recording.path)
    require_obspy(path, certain=certain)
    # A log channel has no rate, and holds text.
    segments = [s for s in _segments(path, warn) if s.count and s.rate > 0]
    if not segments:
        raise InputError(f"{path}: the file holds no samples")
    channel = _pick(recording, sorted({segment.channel for segment in segments}), warn)
    segments = _at_one_rate(path, [s for s in segments if s.channel == channel], warn)
    segments.sort(key=lambda segment: segment.start_ns)
    return SeismicStream(path, tuple(segments), settle_rate(recording, segments[0].rate), warn)


def _segments(path: Path, warn: Warn) -> list[_Segment]:
    segments: list[_Segment] = []
    unread = 0
    with unpacked(path) as file:
        if not is_miniseed(file.read(64)):
            return _told_apart([_in_memory(path, trace, warn) for trace in read_whole(path, warn)])
        file.seek(0)
        for offset, data in pieces(file):
            traces, spare = read_records(data, headers_only=True)
            segments += [replace(_describe(t), piece=(offset, len(data))) for t in traces]
            unread += spare
    if unread:
        warn(f"{path}: about {unread:,} bytes are not whole miniSEED records and are not read")
    return segments


def _in_memory(path: Path, trace: Trace, warn: Warn) -> _Segment:
    segment = _describe(trace)
    if segment.count != len(trace.data):
        warn(f"{path}: the header gives {segment.count:,} samples; {len(trace.data):,} are read")
    return replace(segment, count=len(trace.data), trace=trace)


def _told_apart(segments: list[_Segment]) -> list[_Segment]:
    """SEG-Y and SEG-2 name no channels: simultaneous traces are numbered instead."""
    starts = {segment.start_ns for segment in segments}
    if len(starts) == len(segments) or any(segment.channel.strip(".") for segment in segments):
        return segments
    digits = len(str(len(segments)))
    return [replace(s, channel=f"...{i:0{digits}}") for i, s in enumerate(segments)]


def _pick(recording: Recording, channels: list[str], warn: Warn) -> str:
    wanted = recording.channel
    if wanted is None:
        if len({channel.rsplit(".", 2)[0] for channel in channels}) > 1:
            raise InputError(
                f"{recording.path}: there are several stations; "
                f"set `channel` to one of {listed(channels)}"
            )
        chosen = next((channel for channel in channels if channel.endswith("Z")), channels[0])
        if len(channels) > 1:
            warn(f"{recording.path}: of {listed(channels)}, only {chosen} is read; set `channel`")
        return chosen
    if isinstance(wanted, str):
        found = [channel for channel in channels if wanted.upper() in channel.upper().split(".")]
        if len(found) > 1:
            raise InputError(
                f"{recording.path}: channel {wanted!r} may be any of {listed(found)}; name one"
            )
        if found:
            return found[0]
    return channels[find_channel(recording, channels)]


def _at_one_rate(path: Path, segments: list[_Segment], warn: Warn) -> list[_Segment]:
    counts: Counter[float] = Counter()
    for segment in segments:
        counts[segment.rate] += segment.count
    rate = counts.most_common(1)[0][0]
    kept = [segment for segment in segments if math.isclose(segment.rate, rate, rel_tol=1e-4)]
    if left := counts.total() - sum(segment.count for segment in kept):
        warn(f"{path}: {left:,} samples are not at the main rate of {rate:g} Hz and are left out")
    return kept
