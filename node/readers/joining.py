"""Put runs of samples on one line of time: records within a file, and files within a series."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from sensemble.node.readers.stream import Chunk, Samples
from sensemble.recording import Recording, duration, utc

_HOUR, _DAY = 3_600, 86_400
# A clock that has lost its date is far out, and seldom for long. Samples beyond a gap are strays
# if the rest hold more than a share of all, and they last no longer than some seconds.
_STRAYS = (
    (3_650 * _DAY, 0.5, math.inf),
    (300 * _DAY, 0.9, _HOUR),
    (20 * _HOUR, 0.9, 60),
)
_MOST_NAMED = 3
_TAIL = 32  # In quiet, coarsely quantized noise, a few samples recur by chance.

Span = tuple[float, float]  # a Unix time, and the seconds of samples that follow it


def strays(spans: Sequence[Span]) -> set[int]:
    """The positions of the spans whose dates cannot be believed."""
    found: set[int] = set()
    order = sorted(range(len(spans)), key=lambda i: spans[i])
    for gap, share, longest in _STRAYS:
        groups = _groups(spans, [i for i in order if i not in found], gap)
        sizes = [sum(spans[i][1] for i in group) for group in groups]
        if (most := max(sizes, default=0)) > share * sum(sizes):
            for group, size in zip(groups, sizes, strict=True):
                found.update(group if size < most and size <= longest else ())
    return found


def named_strays(spans: Sequence[Span], found: set[int], lengths: bool = True) -> str:
    groups = _groups(spans, sorted(found, key=lambda i: spans[i]), _DAY)
    named = [
        f"{duration(sum(spans[i][1] for i in group)) if lengths else 'those'} "
        f"dated {utc(spans[group[0]][0])}"
        for group in groups[:_MOST_NAMED]
    ] + ["more"] * (len(groups) > _MOST_NAMED)
    start = min(span[0] for i, span in enumerate(spans) if i not in found)
    return (
        f"stray samples are left out: {' and '.join(named)}, far from the rest, which start at "
        f"{utc(start)}"
    )


def _groups(spans: Sequence[Span], order: list[int], gap: float) -> list[list[int]]:
    groups: list[list[int]] = []
    end = -math.inf
    for i in order:
        if spans[i][0] - end > gap:
            groups.append([])
        groups[-1].append(i)
        end = max(end, sum(spans[i]))
    return groups


def tuned_to_band(
    recording: Recording, tunings: Iterable[float], rate: float
) -> tuple[float | None, float]:
    """The tuning nearest a band in radio-frequency hertz, and how far off another is the same."""
    low, high = recording.band or (0, 0)
    nearest = min(tunings, key=lambda each: abs(each - (low + high) / 2))
    return nearest if high > rate / 2 else None, (high - low) / 20


class Splice:
    """Takes chunks in the order of their starts, and leaves out what overlaps an earlier one."""

    def __init__(self) -> None:
        self.end = 0  # the index after the last sample given
        self.left_out = 0
        self._tail: Samples = np.empty(0)

    def repeats(self, chunk: Chunk) -> bool:
        """Whether the chunk holds the last samples given, in the same place."""
        stop = self.end - chunk.index
        count = min(stop, len(self._tail))
        return 0 < stop <= len(chunk.samples) and np.array_equal(
            chunk.samples[stop - count : stop], self._tail[-count:], equal_nan=True
        )

    def add(self, chunk: Chunk) -> Iterator[Chunk]:
        skip = max(self.end - chunk.index, 0)
        if 1 < skip <= len(chunk.samples) and not self.repeats(chunk):
            # A clock was set back. After a gap the filters start afresh, and see no step.
            self.end, skip = self.end + 1, skip + 1
        self.left_out += min(skip, len(chunk.samples))
        if skip < len(chunk.samples):
            self.end, self._tail = chunk.index + len(chunk.samples), chunk.samples[-_TAIL:].copy()
            yield Chunk(chunk.index + skip, chunk.samples[skip:])
