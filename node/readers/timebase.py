"""Put a column of timestamps, rounded or jittered as they may be, on an even grid with gaps."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Times = NDArray[np.float64]


@dataclass(frozen=True)
class Grid:
    start: float
    rate: float
    longest_step: float  # in seconds; a longer one may be a gap

    @property
    def slack(self) -> float:
        """How far, in seconds, a sound timestamp may be from its place on the grid."""
        return 2 * self.longest_step


def fit_grid(times: Times) -> Grid:
    """The grid of timestamps that mostly rise. If they do not, a ValueError."""
    steps = np.diff(times)
    if not np.any(steps > 0) or np.median(steps) < 0:
        raise ValueError("the times do not increase; sort the rows, oldest first")
    longest = _longest_step(steps)
    period = float(steps[np.abs(steps) <= longest].mean())
    if period <= 0:
        raise ValueError("the times do not increase; sort the rows, oldest first")
    breaks = np.union1d(_gaps(times, period, longest), np.flatnonzero(steps < -longest) + 1)
    period, error = _slope(times - times[0], breaks, period)
    return Grid(float(times[0]), _simplest_rate(period, error), longest)


def _longest_step(steps: Times) -> float:
    usual = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    # Gaps only lengthen steps, so the short side measures the jitter.
    jitter = usual - float(np.quantile(steps[steps > 0], 0.1, method="lower"))
    doubled = np.flatnonzero(np.abs(steps / usual - 2) < 0.01)
    # A period of 1.2 ticks of the file's clock doubles a step at regular intervals.
    spacing = np.diff(doubled)
    if len(spacing) >= 4 and np.mean(np.abs(spacing - np.median(spacing)) <= 1) > 0.9:
        return 2.5 * usual
    # With a period of 1.6 ticks the usual step is 2, the jitter 1, and a step of 3 a gap.
    if np.mean(np.abs(steps[steps > 0] / usual - 1) < 0.01) > 0.4:
        return 1.45 * usual
    return usual + max(0.5 * usual, 4 * jitter)


def _gaps(times: Times, period: float, longest: float) -> NDArray[np.intp]:
    """The rows that follow a gap. One late timestamp is no gap: the rows after it catch up."""
    long = np.diff(times) > longest
    if long.any():
        lag = (times - times[0]) / period - np.arange(len(times))
        # A running median keeps every lasting step of the lag, and removes the blips.
        lag = np.median(sliding_window_view(np.pad(lag, 4, mode="edge"), 9), axis=1)
        long &= np.diff(lag) > 0.4
    return np.flatnonzero(long) + 1


def _slope(times: Times, breaks: NDArray[np.intp], rough: float) -> tuple[float, float]:
    """The least-squares period shared by the runs between breaks, and its relative error."""
    rows = np.arange(len(times), dtype=float)
    run = np.searchsorted(breaks, rows, side="right")
    sizes = np.bincount(run)
    x = rows - (np.bincount(run, rows) / sizes)[run]
    y = times - (np.bincount(run, times) / sizes)[run]
    if not x.any() or (period := float((x * y).sum() / (x * x).sum())) <= 0:
        return rough, 0.0
    scatter = float(np.std(y - period * x))
    return period, 3 * scatter / (period * int(sizes.max()))


def _simplest_rate(period: float, error: float) -> float:
    """The roundest rate or period that the timestamps cannot tell from the fitted one."""
    for digits in range(12):
        for rate in (float(f"{1 / period:.{digits}e}"), 1 / float(f"{period:.{digits}e}")):
            if abs(rate * period - 1) <= min(error, 0.01) + 1e-11:
                return rate
    return 1 / period


class Placer:
    """Gives each row of successive blocks its index on the grid."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._time = grid.start - 1 / grid.rate
        self._index = -1

    def place(self, times: Times) -> tuple[NDArray[np.int64], Times]:
        """The indices, and how many seconds each timestamp is later than its place."""
        grid = self._grid
        elapsed = times - grid.start
        rows = np.arange(len(times))
        skipped = np.full(len(times), self._index + 1)
        after = _gaps(np.append(self._time, times), 1 / grid.rate, grid.longest_step) - 1
        # Resume by the clock, so that rounding errors do not add up from gap to gap.
        skipped[after] = np.maximum(np.rint(elapsed[after] * grid.rate) - after, self._index + 1)
        indices = rows + np.maximum.accumulate(skipped)
        self._time, self._index = float(times[-1]), int(indices[-1])
        return indices, elapsed - indices / grid.rate
