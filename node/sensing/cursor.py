"""One pass through a recording, in windows, which can jump ahead without measuring."""

import math
from collections.abc import Iterator

from sensemble.node.readers.stream import Chunk, Stream
from sensemble.node.sensing.meter import Gauge, Meter
from sensemble.node.sensing.plan import Plan
from sensemble.node.sensing.source import MAX_BLOCK_WINDOWS
from sensemble.node.sensing.windows import Windows, joined

# A shorter jump, in samples, is measured through: that is quick, and keeps the filters exact.
_SHORTEST_JUMP = 1 << 20
# Each block costs the network a round of messages, so it should be worth some milliseconds.
_BLOCK_SAMPLES = 1 << 21


class Cursor:
    def __init__(self, stream: Stream, plan: Plan, gauge: Gauge, start: float) -> None:
        self._plan, self._gauge, self._start = plan, gauge, start
        self._chunks = stream.chunks()
        self._reached = 0  # the index after the last sample read
        self._windows = self._measure(0)

    def next(self) -> Windows | None:
        return next(self._windows, None)

    def jump(self, window: int) -> None:
        """Let the windows before this one go unmeasured, if they are many."""
        plan = self._plan
        index = self._index(window * plan.window_seconds) - 3 * plan.blank - plan.flat
        if index > self._reached + _SHORTEST_JUMP:
            self._windows = self._measure(index)

    def samples(self, since: float, until: float, most: int) -> Iterator[Chunk]:
        """Up to `most` unfiltered samples between two times, in place of windows."""
        end = self._index(until) if math.isfinite(until) else math.inf
        for chunk in self._from(self._index(since)):
            count = int(min(len(chunk.samples), most, end - chunk.index))
            if count <= 0:
                return
            most -= count
            yield self._gauge.scaled(Chunk(chunk.index, chunk.samples[:count]))

    def reach(self, seconds: float) -> float:
        """Read on to this time, and return it, or the time of the end if that comes sooner."""
        chunks = self._from(0)
        while (reached := self._start + self._reached / self._plan.rate) < seconds:
            if next(chunks, None) is None:
                return reached
        return seconds

    def _index(self, seconds: float) -> int:
        return math.floor((seconds - self._start) * self._plan.rate)

    def _from(self, index: int) -> Iterator[Chunk]:
        for chunk in self._chunks:
            self._reached = chunk.index + len(chunk.samples)
            if self._reached > max(index, chunk.index):
                skipped = max(index - chunk.index, 0)
                yield Chunk(chunk.index + skipped, chunk.samples[skipped:])

    def _measure(self, index: int) -> Iterator[Windows]:
        enough = min(_BLOCK_SAMPLES / self._plan.length, MAX_BLOCK_WINDOWS)
        return joined(self._steps(index), enough)

    def _steps(self, index: int) -> Iterator[Windows]:
        meter = Meter(self._plan, self._gauge, self._start)
        for chunk in self._from(index):
            yield from meter.feed(chunk)
        yield from meter.finish()
