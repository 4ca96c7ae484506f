"""The statistics that a node holds, until the fusion center has decided their windows."""

from bisect import bisect_right
from itertools import islice

import numpy as np

from sensemble.laws import Floats
from sensemble.node.sensing.source import StatisticBlock

# Runs shorter than this are joined, so that a live sensor does not store one object per window.
_SHORT_RUN = 1_024


class Backlog:
    """Everything before `high` is known: a window there is either held or missing."""

    def __init__(self, start: int = 0) -> None:
        self.low = self.high = start
        self._firsts: list[int] = []
        self._runs: list[Floats] = []
        self._began: int | None = None

    @property
    def began(self) -> int:
        """It has never held a window before this one."""
        return self.high if self._began is None else self._began

    def store(self, block: StatisticBlock) -> None:
        finite = np.concatenate(([False], np.isfinite(block.statistics), [False]))
        for start, stop in np.flatnonzero(finite[1:] != finite[:-1]).reshape(-1, 2).tolist():
            run = block.statistics[start:stop]
            if self._runs and self._end(-1) == block.first + start and self._is_short():
                self._runs[-1] = np.concatenate((self._runs[-1], run))
            else:
                self._firsts.append(block.first + start)
                self._runs.append(run)
        self.high = block.first + len(block.statistics)
        if self._began is None and self._firsts:
            self._began = self._firsts[0]

    def shift(self, windows: int) -> None:
        self._firsts = [first + windows for first in self._firsts]
        self.low, self.high = self.low + windows, self.high + windows
        self._began = None if self._began is None else self._began + windows

    def discard_before(self, window: int) -> None:
        whole = max(bisect_right(self._firsts, window) - 1, 0)
        del self._firsts[:whole], self._runs[:whole]
        self.low = max(self.low, min(window, self.high))

    def take(self, first: int, stop: int) -> Floats | int:
        """The statistics from `first` on without a gap, or else how many windows are missing."""
        index = bisect_right(self._firsts, first) - 1
        if index < 0 or first >= self._end(index):
            following = self._firsts[index + 1] if index + 1 < len(self._firsts) else self.high
            return max(min(following, stop) - first, 0)
        pieces = []
        while first < stop and index < len(self._runs) and self._firsts[index] <= first:
            start = self._firsts[index]
            pieces.append(self._runs[index][first - start : stop - start])
            first, index = self._end(index), index + 1
        return np.concatenate(pieces)

    def holds(self, since: int) -> bool:
        """Whether it has any window from this one on."""
        return bool(self._runs) and self._end(-1) > since

    def gaps(self, first: int, most: int) -> list[tuple[int, int]]:
        """The earliest stretches of missing windows from `first` up to `high`."""
        gaps: list[tuple[int, int]] = []
        index = max(bisect_right(self._firsts, first) - 1, 0)
        for start, run in islice(zip(self._firsts, self._runs, strict=True), index, None):
            if start > first:
                gaps.append((first, start))
            if len(gaps) == most:
                return gaps
            first = max(first, start + len(run))
        return gaps + [(first, self.high)] * (first < self.high)

    def _end(self, index: int) -> int:
        return self._firsts[index] + len(self._runs[index])

    def _is_short(self) -> bool:
        return len(self._runs[-1]) < _SHORT_RUN
