"""Many files as one stream. Each is opened when its turn comes, so memory stays constant."""

import heapq
import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path

from sensemble.errors import InputError
from sensemble.node.readers.joining import Splice, named_strays, strays, tuned_to_band
from sensemble.node.readers.stream import Chunk, Metadata, Stream
from sensemble.recording import Recording, utc
from sensemble.tables.text import Warn

_MOST_OPEN = 8
# Files whose own clocks start closer together than this many samples each began their own count.
_SAME_START = 10
_DAY = 86_400


@dataclass(frozen=True)
class Part:
    """What is kept of a file between passes."""

    recording: Recording
    sample_rate: float
    is_complex: bool
    start: float
    absolute: bool
    metadata: Metadata

    @staticmethod
    def of(recording: Recording, stream: Stream) -> "Part":
        rate, known = stream.sample_rate, stream.metadata
        return Part(recording, rate, stream.is_complex, stream.start, stream.absolute, known)

    @property
    def name(self) -> str:
        return Path(self.recording.path).name


@dataclass(frozen=True)
class Series:
    parts: tuple[Part, ...]  # in the order of time
    reopen: Callable[[Recording], Stream]
    warn: Warn
    sample_rate: float
    is_complex: bool
    start: float
    absolute: bool
    metadata: Metadata

    def chunks(self) -> Iterator[Chunk]:
        return self._merged() if self.metadata.seismic and self.absolute else self._in_turn()

    def _in_turn(self) -> Iterator[Chunk]:
        splice = Splice()
        for part in self.parts:
            offset, before = None, splice.left_out
            for chunk in self._read(part, 0):
                offset = self._place(part, chunk, splice) if offset is None else offset
                yield from splice.add(Chunk(chunk.index + offset, chunk.samples))
            self._warn_of_overlap(part, splice.left_out - before)

    def _place(self, part: Part, first: Chunk, splice: Splice) -> int:
        offset = self._offset(part)
        if offset >= splice.end or (offset and splice.repeats(Chunk(offset, first.samples))):
            return offset
        # A recorder that splits one take dates each file only to the second.
        rounded = part.start % 1 == 0 and splice.end - offset < self.sample_rate
        return offset if self.absolute and not rounded else splice.end

    def _merged(self) -> Iterator[Chunk]:
        """A later seismic file may fill a gap in an earlier one."""
        splice, waiting = Splice(), deque(enumerate(self.parts))
        heads: list[tuple[int, int, Chunk, Iterator[Chunk]]] = []
        left_out = [0] * len(self.parts)
        while waiting or heads:
            due = waiting and (not heads or self._offset(waiting[0][1]) <= heads[0][0])
            if due and len(heads) < _MOST_OPEN:
                rank, part = waiting.popleft()
                chunks = self._read(part, self._offset(part))
            else:
                _, rank, chunk, chunks = heapq.heappop(heads)
                before = splice.left_out
                yield from splice.add(chunk)
                left_out[rank] += splice.left_out - before
            if following := next(chunks, None):
                heapq.heappush(heads, (following.index, rank, following, chunks))
            else:
                self._warn_of_overlap(self.parts[rank], left_out[rank])

    def _offset(self, part: Part) -> int:
        return round((part.start - self.start) * self.sample_rate)

    def _read(self, part: Part, offset: int) -> Iterator[Chunk]:
        with closing(self.reopen(part.recording)) as stream:
            for chunk in stream.chunks():
                yield Chunk(chunk.index + offset, chunk.samples)

    def _warn_of_overlap(self, part: Part, count: int) -> None:
        # Archives often hold the sample at midnight twice.
        if count > 1:
            self.warn(
                f"{part.recording.path}: {count:,} samples overlap another file's and are left out"
            )

    def close(self) -> None:
        """Each pass opens and closes the files itself."""


def series(parts: Sequence[Part], reopen: Callable[[Recording], Stream], warn: Warn) -> Series:
    """`parts` are in the order of their names, or of the user's list."""
    parts = _on_one_clock(parts)
    dated = any(part.absolute for part in parts)
    parts = _by_date(parts, warn) if dated else _undated(parts, warn)
    parts = _of_one_tuning(parts, dated, warn)
    first = parts[0]
    for part in parts:
        _check_alike(first, part)
    known = replace(first.metadata, files=tuple(part.recording.path for part in parts), length=None)
    if dated and all(part.metadata.length for part in parts):
        ends = (
            round((part.start - first.start) * first.sample_rate) + (part.metadata.length or 0)
            for part in parts
        )
        known = replace(known, length=max(ends))
    rate, is_complex = first.sample_rate, first.is_complex
    return Series(tuple(parts), reopen, warn, rate, is_complex, first.start, dated, known)


def _on_one_clock(parts: Sequence[Part]) -> Sequence[Part]:
    """Tables that share the date in their name, or whose times run on, follow the first's date."""
    clocks = [p.start if p.metadata.elapsed is None else p.metadata.elapsed for p in parts]
    settled = len({part.start for part in parts if part.absolute}) == len(parts)
    others = any(part.absolute and part.metadata.elapsed is None for part in parts)
    if settled or others or not parts[0].absolute or any(a >= b for a, b in pairwise(clocks)):
        return parts
    starts = (parts[0].start + (clock - clocks[0]) for clock in clocks)
    return [replace(p, start=at, absolute=True) for p, at in zip(parts, starts, strict=True)]


def _of_one_tuning(parts: list[Part], dated: bool, warn: Warn) -> list[Part]:
    """One filter cannot follow a retuning."""
    first, tunings = parts[0], [c for part in parts if (c := part.metadata.centre_frequency)]
    if len(set(tunings)) < 2:
        return parts
    retuned = f"{first.recording.path}: the receiver is retuned between files"
    centre, slack = tuned_to_band(first.recording, tunings, first.sample_rate)
    if centre is None or not dated:
        warn(f"{retuned}; all are read as one")
        return parts
    kept = [p for p in parts if abs((p.metadata.centre_frequency or centre) - centre) <= slack]
    if len(kept) < len(parts):
        warn(f"{retuned}; only those at {centre:.12g} Hz are read, and the others are gaps")
    return kept


def _by_date(parts: Sequence[Part], warn: Warn) -> list[Part]:
    # A seismic file always has a date, if only one in 1970.
    if undated := [part for part in parts if not part.absolute and not part.metadata.seismic]:
        raise InputError(
            f"{undated[0].recording.path}: it states no date, and "
            f"{next(part.name for part in parts if part.absolute)} does, so they cannot be put in "
            "order; leave it out of `recording`, or date its name like the others"
        )
    # Where lengths are not known, files count alike, and each as too long to be a brief slip.
    measured = all(part.metadata.length for part in parts)
    spans = [
        (part.start, (part.metadata.length or 0) / part.sample_rate if measured else _DAY)
        for part in parts
    ]
    if found := strays(spans):
        path, more = parts[min(found)].recording.path, len(found) - 1
        what = named_strays(spans, found, lengths=measured)
        warn(f"{path}{f' and {more:,} more' * (more > 0)}: {what}")
    kept = sorted((p for i, p in enumerate(parts) if i not in found), key=lambda p: p.start)
    for before, after in pairwise(kept):
        if before.start == after.start and not after.metadata.seismic:
            raise InputError(
                f"{after.recording.path}: it and {before.name} both start at {utc(after.start)}; "
                "a sensor's files must follow one another, so give each recorder its own node"
            )
    return kept


def _undated(parts: Sequence[Part], warn: Warn) -> list[Part]:
    by_clock = sorted(parts, key=lambda part: part.start)
    if all((b.start - a.start) * a.sample_rate > _SAME_START for a, b in pairwise(by_clock)):
        if by_clock != list(parts) and all(part.metadata.cycle for part in parts):
            warn(
                f"{parts[0].recording.path}: the times have no date, so the files are read in "
                "the order given, and a clock that goes back has passed midnight or the hour"
            )
            return list(accumulate(parts, _run_on))
        if by_clock != list(parts):
            warn(f"{by_clock[0].recording.path}: the files are read by their times, not by name")
        return by_clock
    ends = [Path(part.recording.path).absolute() for part in (parts[0], parts[-1])]
    first, last = (path.relative_to(os.path.commonpath(ends)) for path in ends)
    warn(
        f"the {len(parts):,} files state no dates, so they are read end to end, "
        f"from {first} to {last}"
    )
    return [replace(part, start=parts[0].start) for part in parts]


def _run_on(before: Part, part: Part) -> Part:
    return replace(part, start=before.start + (part.start - before.start) % part.metadata.cycle)


def _check_alike(first: Part, part: Part) -> None:
    path = part.recording.path
    if not math.isclose(part.sample_rate, first.sample_rate, rel_tol=1e-4):
        close = math.isclose(part.sample_rate, first.sample_rate, rel_tol=0.01)
        raise InputError(
            f"{path}: it is at {part.sample_rate:.9g} Hz, and {first.name} at "
            f"{first.sample_rate:.9g} Hz; one sensor has one rate, so "
            + ("set `sample_rate`" if close else "resample it, or leave it out of `recording`")
        )
    if (part.is_complex, part.metadata.levels) != (first.is_complex, first.metadata.levels):
        raise InputError(f"{path}: it and {first.name} hold different kinds of samples")
