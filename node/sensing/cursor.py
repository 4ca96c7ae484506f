"""One pass through a sensor's channels, in windows. It can jump ahead, and go back once."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sensemble.node.readers.stream import Chunk, Stream
from sensemble.node.sensing.meter import Gauge, Meter
from sensemble.node.sensing.plan import WindowPlan
from sensemble.node.sensing.source import MAX_BLOCK_WINDOWS
from sensemble.node.sensing.windows import Windows, added, joined

# A shorter jump, in samples, is measured through: that is quick, and keeps the filters exact.
_SHORTEST_JUMP = 1 << 20
# Each block costs the network a round of messages, so it should be worth some milliseconds.
_BLOCK_SAMPLES = 1 << 21


@dataclass(frozen=True)
class Track:
    """One channel of a sensor."""

    stream: Stream
    plan: WindowPlan
    start: float  # the run time of its first sample

    def index(self, seconds: float) -> int:
        return math.floor((seconds - self.start) * self.plan.rate)


class Head:
    """Reads one track from its beginning."""

    def __init__(self, track: Track, gauge: Gauge) -> None:
        self._track, self._gauge = track, gauge
        self._chunks = track.stream.chunks()
        self._reached = 0  # the index after the last sample read

    @property
    def seconds(self) -> float:
        return self._track.start + self._reached / self._track.plan.rate

    def is_far_from(self, seconds: float) -> bool:
        return self._lead_in(seconds) > self._reached + _SHORTEST_JUMP

    def windows(self, since: float | None = None) -> Iterator[Windows]:
        meter = Meter(self._track.plan, self._gauge, self._track.start)
        for chunk in self._from(0 if since is None else self._lead_in(since)):
            yield from meter.feed(chunk)
        yield from meter.finish()

    def samples(self, since: float, until: float, most: int) -> Iterator[Chunk]:
        """Up to `most` unfiltered samples between two times, in place of windows."""
        end = self._track.index(until) if math.isfinite(until) else math.inf
        for chunk in self._from(self._track.index(since)):
            count = int(min(len(chunk.samples), most, end - chunk.index))
            if count <= 0:
                return
            most -= count
            yield self._gauge.scaled(Chunk(chunk.index, chunk.samples[:count]))

    def skip_to(self, seconds: float) -> None:
        chunks = self._from(0)
        while self.seconds < seconds and next(chunks, None):
            pass

    def _lead_in(self, seconds: float) -> int:
        plan = self._track.plan
        return self._track.index(seconds) - 3 * plan.blank - plan.flat

    def _from(self, index: int) -> Iterator[Chunk]:
        for chunk in self._chunks:
            self._reached = chunk.index + len(chunk.samples)
            if self._reached > max(index, chunk.index):
                skipped = max(index - chunk.index, 0)
                yield Chunk(chunk.index + skipped, chunk.samples[skipped:])


class Cursor:
    """It keeps its first `keep` windows, so that going back need not read the files again."""

    def __init__(self, tracks: Sequence[Track], gauge: Gauge, keep: int = 0) -> None:
        self._tracks, self._gauge = tracks, gauge
        self._heads = [Head(track, gauge) for track in tracks]
        self._windows = self._measure(None)
        self._room = keep
        self._kept: list[Windows] | None = []  # None once it has lost any

    def next(self) -> Windows | None:
        windows = next(self._windows, None)
        if windows is not None and self._kept is not None:
            self._room -= len(windows)
            self._kept.append(windows)
            self._kept = self._kept if self._room >= 0 else None
        return windows

    def rewound(self) -> "Cursor":
        if self._kept is None:
            return Cursor(self._tracks, self._gauge)
        self._windows, self._kept = itertools.chain(self._kept, self._windows), None
        return self

    def jump(self, window: int) -> None:
        """Let the windows before this one go unmeasured, if they are many."""
        seconds = window * self._tracks[0].plan.window_seconds
        if all(head.is_far_from(seconds) for head in self._heads):
            self._windows, self._kept = self._measure(seconds), None

    def reach(self, seconds: float) -> float:
        """Read on to this time, and return it, or the time of the end if that comes sooner."""
        while self._kept is not None and self._seconds < seconds and self.next() is not None:
            pass
        for head in self._heads if self._kept is None else ():
            head.skip_to(seconds)
        return min(self._seconds, seconds)

    @property
    def _seconds(self) -> float:
        return min(head.seconds for head in self._heads)

    def _measure(self, since: float | None) -> Iterator[Windows]:
        enough = min(_BLOCK_SAMPLES / self._tracks[0].plan.length, MAX_BLOCK_WINDOWS)
        return joined(added([head.windows(since) for head in self._heads]), enough)
