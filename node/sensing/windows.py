"""Cut timed samples into windows, whatever the chunks they came in."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sensemble.laws import Floats
from sensemble.node.readers.stream import Chunk, Samples
from sensemble.node.sensing.source import MAX_BLOCK_WINDOWS

# A sample this close before an edge, in sample periods, is on it: Unix times are not exact.
_ON_EDGE = 1e-3

# From one row of samples per window to each row's energy and statistic.
Measure = Callable[[Samples], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Windows:
    """Consecutive windows. Both values are NaN where a window has too few samples."""

    first: int
    energies: Floats
    statistics: Floats  # the energies again, or the correlations with a template

    def __len__(self) -> int:
        return len(self.energies)

    @property
    def end(self) -> int:
        return self.first + len(self)

    def between(self, first: int, end: int) -> "Windows":
        part = slice(max(first - self.first, 0), max(end - self.first, 0))
        return Windows(max(first, self.first), self.energies[part], self.statistics[part])


def usable(blocks: Sequence[Windows]) -> Windows:
    """The windows that have a value, closed up and numbered from 0."""
    whole = _concatenated(0, blocks)
    present = ~np.isnan(whole.energies)
    return Windows(0, whole.energies[present], whole.statistics[present])


def joined(blocks: Iterable[Windows], most: float) -> Iterator[Windows]:
    """The same windows, with adjoining blocks merged into ones of up to `most` windows."""
    held: list[Windows] = []
    for block in blocks:
        if held and (block.first != held[-1].end or block.end - held[0].first > most):
            yield _concatenated(held[0].first, held)
            held = []
        held.append(block)
    if held:
        yield _concatenated(held[0].first, held)


def added(channels: Sequence[Iterator[Windows]]) -> Iterator[Windows]:
    """The sums over channels, for the windows that all of them have."""
    if len(channels) == 1:
        yield from channels[0]
        return
    blocks = [Windows(0, np.empty(0), np.empty(0))] * len(channels)
    spent = list(range(len(channels)))
    while True:
        for i in spent:
            if (following := next(channels[i], None)) is None:
                return
            blocks[i] = following
        first, end = max(block.first for block in blocks), min(block.end for block in blocks)
        if first < end:
            parts = [block.between(first, end) for block in blocks]
            energies = np.sum([part.energies for part in parts], axis=0)
            yield Windows(first, energies, np.sum([part.statistics for part in parts], axis=0))
        spent = [i for i, block in enumerate(blocks) if block.end == end]


def _concatenated(first: int, blocks: Sequence[Windows]) -> Windows:
    energies = np.concatenate([np.empty(0), *(block.energies for block in blocks)])
    statistics = np.concatenate([np.empty(0), *(block.statistics for block in blocks)])
    return Windows(first, energies, statistics)


class Cutter:
    """Window w holds the samples from index `shift` + w·`length` up to the next window's.

    Neither number need be whole. `shift` may be changed between chunks to follow a clock: no
    window is then given twice, and no sample is used twice.
    """

    def __init__(self, length: float, shift: float, measure: Measure) -> None:
        self.shift = shift
        self._length = length
        self._measure = measure
        self._next: int | None = None  # the first window not yet given
        self._held: list[Samples] = []  # contiguous, and ending at index `_end`
        self._end = 0

    def feed(self, chunk: Chunk) -> Iterator[Windows]:
        """Give every window that this chunk completes."""
        if self._next is None:
            self._next, self._end = self._window_at(chunk.index), chunk.index
        if chunk.index > self._end:
            yield from self._cross_gap(self._next, chunk.index)
        self._held.append(chunk.samples)
        self._end = chunk.index + len(chunk.samples)
        yield from self._cut(self._next, self._window_at(self._end))

    def finish(self) -> Iterator[Windows]:
        """Give the last, unfinished window if it has enough samples."""
        if self._next is not None and self._end > self._edges(self._next, self._next)[0]:
            for last in self._cut(self._next, self._next + 1):
                if not np.isnan(last.energies[0]):
                    yield last

    def _edges(self, first: int, last: int) -> NDArray[np.int64]:
        exact = self.shift + np.arange(first, last + 1) * self._length
        return np.ceil(exact - _ON_EDGE).astype(np.int64)

    def _window_at(self, index: int) -> int:
        guess = math.floor((index + _ON_EDGE - self.shift) / self._length)
        # The division can round across an edge; the edges themselves have the last word.
        return guess - 1 + int(np.count_nonzero(self._edges(guess, guess + 1) <= index))

    def _cross_gap(self, waiting: int, index: int) -> Iterator[Windows]:
        resumed = self._window_at(index)
        if resumed > waiting:
            yield from self._cut(waiting, waiting + 1)
            self._next, self._held = resumed, []
        elif self._held:
            self._held.append(np.full(index - self._end, np.nan))

    def _cut(self, first: int, end: int) -> Iterator[Windows]:
        if end <= first or not self._held:
            return
        samples = np.concatenate(self._held) if len(self._held) > 1 else self._held[0]
        start = self._end - len(samples)
        # After a large change of `shift`, windows that ended before these samples are skipped.
        first = max(first, self._window_at(start))
        self._next = end
        self._held = [samples[max(int(self._edges(end, end)[0]) - start, 0) :]]
        for block in range(first, end, MAX_BLOCK_WINDOWS):
            edges = self._edges(block, min(block + MAX_BLOCK_WINDOWS, end)) - start
            span = _padded(samples, int(edges[0]), int(edges[-1]))
            yield Windows(block, *self._measure_all(span, edges - edges[0]))

    def _measure_all(self, samples: Samples, edges: NDArray[np.int64]) -> tuple[Floats, Floats]:
        counts = np.diff(edges)
        if counts.min() == counts.max():
            return self._measure(samples.reshape(len(counts), -1))
        energies, statistics = np.empty((2, len(counts)))
        for count in (counts.min(), counts.max()):
            alike = counts == count
            rows = np.lib.stride_tricks.sliding_window_view(samples, count)[edges[:-1][alike]]
            energies[alike], statistics[alike] = self._measure(rows)
        return energies, statistics


def _padded(samples: Samples, start: int, end: int) -> Samples:
    """samples[start:end], with NaN wherever that reaches outside."""
    if start >= 0 and end <= len(samples):
        return samples[start:end]
    padded = np.full(end - start, np.nan, samples.dtype)
    inside = samples[max(start, 0) : max(end, 0)]
    padded[max(-start, 0) :][: len(inside)] = inside
    return padded
