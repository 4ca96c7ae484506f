"""Each sensor's reports over time, in a space that does not grow with the run."""

from collections import deque
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sensemble.decision.field import firing_cells
from sensemble.fusion.judge import Decisions
from sensemble.fusion.storage.files import arrays_to_bytes, read_arrays

CLOSE_UP = 120
_COLUMNS = 1_024
# An event is known to be the best only some time after its start.
_RECENT_WINDOWS = 4_096


@dataclass(eq=False)
class Strip:
    """From window `first` on, `width` windows to a column, with a row for each rank.

    A report counts from 0 to ¼ while its sensor does not fire, and from ¾ to 1 when it does.
    """

    first: int
    width: int
    table: NDArray[np.float32]  # the sums of the reports, and their number

    @staticmethod
    def blank(first: int, columns: int) -> "Strip":
        return Strip(first, 1, np.zeros((2, 0, columns), np.float32))

    @property
    def stop(self) -> int:
        return self.first + self.width * int(self.table.shape[2])

    @property
    def means(self) -> NDArray[np.float32]:
        """NaN where the sensor sent nothing."""
        return np.asarray(self.table[0] / np.where(self.table[1] > 0, self.table[1], np.nan))

    def add(self, made: Decisions) -> None:
        begin, end = max(self.first, made.first), min(self.stop, made.stop)
        if begin >= end:
            return
        ranks = list(made.reporters)
        if (more := max(ranks) + 1 - self.table.shape[1]) > 0:
            self.table = np.pad(self.table, ((0, 0), (0, more), (0, 0)))
        left, right = (begin - self.first) // self.width, (end - 1 - self.first) // self.width + 1
        bounds = np.clip(self.first + self.width * np.arange(left, right + 1), begin, end) - begin
        part, firing = slice(begin - made.first, end - made.first), firing_cells(made.rule)
        shown = [
            _shades(len(each.term.values), fires).take(cells[part])
            for each, fires, cells in zip(made.rule.contributions, firing, made.cells, strict=True)
        ]
        self.table[0, ranks, left:right] += np.add.reduceat(shown, bounds[:-1], axis=1)
        self.table[1, ranks, left:right] += np.diff(bounds)

    def widen(self) -> None:
        """Cover twice the time, at half the detail."""
        halved = self.table[..., ::2] + self.table[..., 1::2]
        self.width, self.table = 2 * self.width, np.concatenate((halved, 0 * halved), axis=2)


@cache
def _shades(cells: int, firing: int) -> NDArray[np.float32]:
    calm = np.linspace(0, 0.25, firing)
    fired = np.linspace(1, 0.75, max(cells - firing, 0))[::-1]
    return np.concatenate((calm, fired), dtype=np.float32)


class Strips:
    """The whole run, and single windows around its most striking event."""

    def __init__(self) -> None:
        self.whole, self.close_up = Strip.blank(0, _COLUMNS), Strip.blank(0, CLOSE_UP)
        self.best: tuple[float, ...] = (np.inf, np.inf)  # the ranking of that event
        self._recent: deque[Decisions] = deque()

    def add(self, made: Decisions) -> None:
        while self._recent and self._recent[0].stop < made.first - _RECENT_WINDOWS:
            self._recent.popleft()
        if made.reporters:
            while made.stop > self.whole.stop:
                self.whole.widen()
            self.whole.add(made)
            self.close_up.add(made)
            self._recent.append(made)

    def consider(self, window: int, chance: float, alarms: int) -> None:
        """Move the close-up to the event that starts here, if it is the least likely so far."""
        first = max(window - CLOSE_UP // 4, 0)
        if (chance, -alarms) < self.best and self._recent:
            if first != self.close_up.first and window >= self._recent[0].first:
                self.close_up = Strip.blank(first, CLOSE_UP)
                for made in self._recent:
                    self.close_up.add(made)
            if first == self.close_up.first:
                self.best = chance, -alarms

    def to_bytes(self) -> bytes:
        whole, close = self.whole, self.close_up
        places = [whole.width, close.first]
        return arrays_to_bytes(whole=whole.table, close=close.table, places=places, best=self.best)


def read_strips(path: Path) -> Strips | None:
    """None if the file is missing or damaged. A run can resume, and be drawn, without it."""
    shapes = {"whole": (2, None, _COLUMNS), "close": (2, None, CLOSE_UP)}
    stored = read_arrays(path, **shapes, places=(2,), best=(2,))
    if stored is None or not np.all((stored["places"] >= [1, 0]) & (stored["places"] < 2**62)):
        return None
    strips, (width, first) = Strips(), map(int, stored["places"])
    strips.whole = Strip(0, width, stored["whole"].astype(np.float32))
    strips.close_up = Strip(first, 1, stored["close"].astype(np.float32))
    strips.best = tuple(stored["best"].tolist())
    return strips
