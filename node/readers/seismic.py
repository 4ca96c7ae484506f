"""One channel of a seismic file or of ObsPy traces, joined in the order of time."""

import math
from bisect import bisect
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from sensemble.errors import InputError
from sensemble.node.readers.channels import seismic_channel
from sensemble.node.readers.joining import Splice, named_strays, strays
from sensemble.node.readers.miniseed import Segment, is_miniseed, pieces, read_piece
from sensemble.node.readers.npy import chunks_of
from sensemble.node.readers.options import settle_rate
from sensemble.node.readers.stream import Chunk, Metadata
from sensemble.node.readers.traces import Trace, read_whole, unpacked
from sensemble.recording import Recording, utc
from sensemble.tables.text import Warn

_DAY = 86_400


@dataclass(frozen=True)
class SeismicStream:
    path: Path
    segments: tuple[Segment, ...]  # in the order of time
    stamp_rate: float  # samples in each second of the segments' dates
    sample_rate: float
    metadata: Metadata
    warn: Warn
    is_complex: bool = False

    @property
    def start(self) -> float:
        return self.segments[0].start_ns / 10**9

    @property
    def absolute(self) -> bool:
        """ObsPy dates a trace that has no date from the first moment of 1970."""
        return abs(self.start) >= _DAY

    def index_of(self, segment: Segment) -> int:
        return round((segment.start_ns - self.segments[0].start_ns) * self.stamp_rate / 1e9)

    def chunks(self) -> Iterator[Chunk]:
        splice = Splice()
        for segment in self.segments if self.segments[0].data is not None else self._decoded():
            assert segment.data is not None
            for chunk in chunks_of(segment.data, self.index_of(segment)):
                yield from splice.add(chunk)
        if count := splice.left_out:
            self.warn(f"{self.path}: {count:,} samples overlap earlier ones and are left out")

    def _decoded(self) -> Iterator[Segment]:
        piece, lost = None, 0
        decoded: dict[Segment, Segment] = {}
        with unpacked(self.path) as file:
            for wanted in self.segments:
                if wanted.piece != piece:
                    piece = wanted.piece
                    file.seek(piece[0])
                    decoded = {s: s for s in read_piece(file.read(piece[1]), decode=True)[0]}
                found = [decoded[wanted]] if wanted in decoded else _within(wanted, list(decoded))
                lost += max(wanted.count - sum(segment.count for segment in found), 0)
                yield from found
        if lost:
            self.warn(f"{self.path}: {lost:,} samples are in damaged records and left out")

    def close(self) -> None:
        """Each pass opens and closes the file itself."""


def _within(wanted: Segment, segments: list[Segment]) -> list[Segment]:
    """What is left of a segment whose headers were sound, but not all of its samples."""
    alike = [segment for segment in segments if segment.channel == wanted.channel]
    inside = [s for s in alike if wanted.start_ns <= s.start_ns < wanted.end_ns - 5e8 / wanted.rate]
    return sorted(inside, key=lambda segment: segment.start_ns)


def open_seismic(recording: Recording, warn: Warn, *, certain: bool) -> SeismicStream:
    """`certain` is false for a file that came here because nothing else recognised it."""
    path = Path(recording.path)
    with unpacked(path) as file:
        head = file.read(64)
    if is_miniseed(head):
        name = "miniSEED 3" if head.startswith(b"MS") else "miniSEED"
        return _stream(recording, _index(path, warn), Metadata(name), warn)
    name, traces = read_whole(path, warn, certain=certain)
    return _stream(recording, _segments_of(path, traces, warn), Metadata(name), warn)


def open_traces(recording: Recording, traces: Sequence[Trace], warn: Warn) -> SeismicStream:
    segments = _segments_of(Path(recording.path), traces, warn)
    return _stream(recording, segments, Metadata("ObsPy traces", "Python"), warn)


def _index(path: Path, warn: Warn) -> list[Segment]:
    segments: list[Segment] = []
    unread = 0
    with unpacked(path) as file:
        for offset, data in pieces(file):
            found, spare = read_piece(data, decode=False)
            segments += [replace(segment, piece=(offset, len(data))) for segment in found]
            unread += spare
    if unread and not segments:
        raise InputError(f"{path}: it looks like miniSEED, but has no whole and sound record")
    if unread:
        warn(f"{path}: about {unread:,} bytes are not whole miniSEED records and are not read")
    return segments


def _segments_of(path: Path, traces: Sequence[Trace], warn: Warn) -> list[Segment]:
    segments = []
    for trace in traces:
        stats, count = trace.stats, len(trace.data)
        if stats.npts != count:
            warn(f"{path}: the header gives {stats.npts:,} samples; {count:,} are read")
        # A log channel has no rate, and holds text.
        if count and stats.sampling_rate > 0 and trace.data.dtype.kind in "iuf":
            rate = float(stats.sampling_rate)
            segments.append(Segment(trace.id, stats.starttime.ns, rate, count, trace.data))
    return _told_apart(segments)


def _told_apart(segments: list[Segment]) -> list[Segment]:
    """SEG-Y and SEG-2 name no channels: simultaneous traces are numbered instead."""
    starts = {segment.start_ns for segment in segments}
    if len(starts) == len(segments) or any(segment.channel.strip(".") for segment in segments):
        return segments
    digits = len(str(len(segments)))
    return [replace(s, channel=f"...{i:0{digits}}") for i, s in enumerate(segments)]


def _stream(
    recording: Recording, segments: list[Segment], known: Metadata, warn: Warn
) -> SeismicStream:
    path = Path(recording.path)
    if not segments:
        raise InputError(f"{path}: the file holds no samples")
    channels = tuple(sorted({segment.channel for segment in segments}))
    channel = seismic_channel(recording, channels, warn)
    segments = _at_one_rate(path, [s for s in segments if s.channel == channel], warn)
    segments = sorted(_without_strays(path, segments, warn), key=lambda s: s.start_ns)
    for segment in segments:
        if segment.after_leap_second:
            warn(f"{path}: the leap second before {utc(segment.start_ns // 10**9)} is left out")
    known = replace(
        known,
        rate_from="`sample_rate`" if recording.sample_rate else "the header",
        start_from="the header",
        channels=channels,
        seismic=True,
    )
    rate, stamp_rate = settle_rate(recording, segments[0].rate), _stamp_rate(recording, segments)
    stream = SeismicStream(path, tuple(segments), stamp_rate, rate, known, warn)
    length = max(stream.index_of(segment) + segment.count for segment in segments)
    return replace(stream, metadata=replace(known, length=length))


def _at_one_rate(path: Path, segments: list[Segment], warn: Warn) -> list[Segment]:
    counts: Counter[float] = Counter()
    for segment in segments:
        counts[segment.rate] += segment.count
    rate = counts.most_common(1)[0][0]
    kept = [segment for segment in segments if math.isclose(segment.rate, rate, rel_tol=1e-4)]
    if left := counts.total() - sum(segment.count for segment in kept):
        warn(f"{path}: {left:,} samples are not at the main rate of {rate:g} Hz and are left out")
    return kept


def _without_strays(path: Path, segments: list[Segment], warn: Warn) -> list[Segment]:
    spans = [(segment.start_ns / 1e9, segment.count / segment.rate) for segment in segments]
    if found := strays(spans) | _displaced(segments):
        warn(f"{path}: {named_strays(spans, found)}")
    return [segment for i, segment in enumerate(segments) if i not in found]


def _displaced(segments: list[Segment]) -> set[int]:
    """A clock that slips for a moment leaves a gap just as long as the records that it misdates."""
    rate, origin = segments[0].rate, segments[0].start_ns
    spans = [(round((s.start_ns - origin) * rate / 1e9), s.count) for s in segments]
    starts, ends = sorted(first for first, _ in spans), sorted(map(sum, spans))

    def meets(edges: list[int], index: int, count: int) -> bool:
        return bisect(edges, index - count / 2) < bisect(edges, index + count / 2)

    alone = {
        i
        for i, (first, n) in enumerate(spans)
        if n <= 60 * rate and not meets(ends, first, n) and not meets(starts, first + n, n)
    }
    rest = sorted(span for i, span in enumerate(spans) if i not in alone)
    gaps = {after[0] - sum(before) for before, after in pairwise(rest)}
    return {i for i in alone if spans[i][1] in gaps}


def _stamp_rate(recording: Recording, segments: list[Segment]) -> float:
    """Where the header's rate is wrong, the dates may follow either it or the true one."""
    true = recording.true_sample_rate
    if true and any(
        abs((after.start_ns - before.start_ns) * true / 1e9 - before.count) < 1
        for before, after in pairwise(segments)
    ):
        return true
    return segments[0].rate
