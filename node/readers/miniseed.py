"""miniSEED 2 and 3, cut into pieces of whole records for libmseed to decode."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from io import BufferedIOBase
from itertools import groupby
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

PIECE_BYTES = 1 << 18
_ALIGNMENT = 128  # In version 2, every record's length is a multiple of this.
_LONGEST_RECORD = 10 << 20
_SECOND = 10**9
_CLOCK = rb"[\0-\x17][\0-\x3b][\0-\x3c]"
# Sequence number, quality, four codes, a year from 1792 to 2303 in either byte order, and a day.
_VERSION_2 = re.compile(
    rb"[0-9 \0]{6}[DRQM][ \0][ -~\0]{12}(?:[\x07\x08].[\0\x01].|.[\x07\x08].[\0\x01])" + _CLOCK,
    re.DOTALL,
)
# The mark, flags, nanoseconds, year and day.
_VERSION_3 = re.compile(rb"MS\x03.....(?:.[\x07\x08].[\0\x01])" + _CLOCK, re.DOTALL)


@dataclass(frozen=True)
class Segment:
    """Evenly spaced samples of one channel. Without `data`, they are still in their piece."""

    channel: str
    start_ns: int
    rate: float
    count: int
    data: NDArray[Any] | None = field(default=None, compare=False)
    piece: tuple[int, int] = field(default=(0, 0), compare=False)  # offset and size
    after_leap_second: bool = False

    @property
    def end_ns(self) -> int:
        return self.start_ns + round(self.count * _SECOND / self.rate)

    def part(self, first: int, end: int) -> "Segment":
        start = self.start_ns + round(first * _SECOND / self.rate)
        data = None if self.data is None else self.data[first:end]
        return replace(self, start_ns=start, count=max(min(end, self.count) - first, 0), data=data)


def is_miniseed(head: bytes) -> bool:
    return bool(_VERSION_2.match(head) or _VERSION_3.match(head))


def pieces(file: BinaryIO | BufferedIOBase) -> Iterator[tuple[int, bytes]]:
    """Runs of whole records, each with its offset. Records may differ in length."""
    offset, held = 0, b""
    while data := file.read(PIECE_BYTES):
        held += data
        if len(data) < PIECE_BYTES:
            break
        cut = next(_starts_backwards(held), 0)
        if not cut and len(held) > _LONGEST_RECORD:
            cut = len(held)  # No record is this long, so the bytes are damage.
        if cut:
            yield offset, held[:cut]
            offset, held = offset + cut, held[cut:]
    if held:
        yield offset, held


def read_piece(data: bytes, *, decode: bool) -> tuple[list[Segment], int]:
    """The segments in a piece, and how many of its bytes are in no sound record."""
    from pymseed import MiniSEEDError

    last = next(_starts_backwards(data), 0)
    # libmseed passes over a torn last record in silence, and stops at any other damage.
    if len(_record(data, last, decode=False)[1]) == len(data) - last:
        try:
            return _segments(data, decode), 0
        except MiniSEEDError:
            pass
    records = [_record(data, at, decode) for at in sorted(_starts_backwards(data))]
    # It cannot join records that hold different types of number, either.
    runs = [b"".join(r for _, r in run) for _, run in groupby(records, key=lambda r: r[0])]
    segments = [segment for run in runs if run for segment in _segments(run, decode)]
    return segments, max(len(data) - sum(map(len, runs)), 0)


def _starts_backwards(data: bytes) -> Iterator[int]:
    if not _VERSION_2.match(data):
        at = len(data)
        while (at := data.rfind(b"MS\x03", 0, at)) >= 0:
            if _VERSION_3.match(data, at):
                yield at
    aligned = range((len(data) - 1) // _ALIGNMENT * _ALIGNMENT, -1, -_ALIGNMENT)
    yield from (at for at in aligned if _VERSION_2.match(data, at))


def _record(data: bytes, at: int, decode: bool) -> tuple[int | None, bytes]:
    """The encoding and the bytes of the record that starts here, if it is sound."""
    from pymseed import MiniSEEDError, MS3Record

    rest = data[at:]
    if _VERSION_2.match(rest):
        order: Any = "big" if rest[20] in b"\x07\x08" and rest[22] < 2 else "little"
        # Some digitizers write 10,000 ten-thousandths of a second, which libmseed refuses.
        if int.from_bytes(rest[28:30], order) == 10_000:
            rest = rest[:28] + (9_999).to_bytes(2, order) + rest[30:]
    try:
        record = MS3Record.parse(_closed(rest), unpack_data=decode)
    except MiniSEEDError:
        return None, b""
    return (record.encoding, rest[: record.reclen]) if record.reclen <= len(rest) else (None, b"")


def _closed(records: bytes) -> bytes:
    """An old record does not state its length, and ends where another header begins."""
    return records + records[:64] if _VERSION_2.match(records) else records


def _segments(data: bytes, decode: bool) -> list[Segment]:
    from pymseed import MS3TraceList

    found: list[tuple[Segment, int]] = []
    with MS3TraceList.from_buffer(_closed(data), unpack_data=decode) as traces:
        for trace in traces:
            channel = _channel(trace.sourceid)
            for run in trace:
                # A log channel has no rate, and holds text.
                if run.samprate > 0 and run.samplecnt > 0 and run.sampletype != "t":
                    samples = run.take_np_datasamples() if decode else None
                    segment = Segment(channel, run.starttime, run.samprate, run.samplecnt, samples)
                    found.append((segment, run.endtime))
    whole = [segment for segment, _ in found]
    return [part for segment, last in found for part in _without_leap(segment, last, whole)]


def _channel(source: str) -> str:
    """FDSN:XX_AAA__H_H_Z as XX.AAA..HHZ. Version 3 allows other names too."""
    from pymseed import sourceid2nslc

    try:
        return ".".join(code.strip("_") for code in sourceid2nslc(source))
    except ValueError:
        return source


def _without_leap(segment: Segment, last_ns: int, others: list[Segment]) -> list[Segment]:
    """Unix time has no name for a leap second, so its samples are cut out.

    libmseed knows the leap seconds, and dates the last sample of such a segment a second early.
    One more sample goes too, so that the filters start afresh and see no step at the cut.
    """
    period = _SECOND / segment.rate
    if abs(segment.end_ns - period - last_ns - _SECOND) > _SECOND / 2 or segment.rate < 1:
        return [segment]
    month = np.datetime64(last_ns + _SECOND, "ns").astype("datetime64[M]")
    midnight = int(month.astype("datetime64[ns]").astype(np.int64))
    # A recorder that knew nothing of it dates the next record as if there had been none.
    ignored = any(
        other.channel == segment.channel and abs(other.start_ns - segment.end_ns) < period / 2
        for other in others
    )
    if midnight <= segment.start_ns or ignored:
        return [segment]
    cut = round((midnight - segment.start_ns) / period)
    rest = segment.part(cut + round(segment.rate) + 1, segment.count)
    rest = replace(rest, start_ns=rest.start_ns - _SECOND, after_leap_second=True)
    return [part for part in (segment.part(0, cut), rest) if part.count]
