"""The decisions of a span of windows, in as many columns as a chart can show.

A long run keeps one as it goes, so that its report need not read every row again.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sensemble.fusion.storage.files import arrays_to_bytes, read_arrays
from sensemble.fusion.storage.log import Rows
from sensemble.laws import Floats

_COLUMNS = 1_024
# How each row of the table is merged: the statistic's and the threshold's extremes, and four sums.
_MERGES = (np.fmin, np.fmax, np.fmin, np.fmax, np.add, np.add, np.add, np.add)
_BLANK = np.array([np.nan] * 4 + [0.0] * 4)[:, None]


class Columns:
    """The windows from `first` to `stop`, `width` to a column. NaN marks an undecided column."""

    def __init__(self, first: int, stop: int, width: int, table: Floats | None = None) -> None:
        self.first, self.stop, self.width = first, stop, width
        self.bounds = np.append(np.arange(first, stop, width), stop)
        self.table = np.tile(_BLANK, len(self.bounds) - 1) if table is None else table
        self.low, self.high, self.least_threshold, self.most_threshold = self.table[:4]
        self.total, self.decided, self.alarms, self.new_epochs = self.table[4:]

    def add(self, rows: Rows, epoch_before: int) -> None:
        places = rows.windows.searchsorted(self.bounds)
        if not len(columns := np.flatnonzero(np.diff(places))):
            return
        decided = rows.reporting > 0
        series = (
            *(rows.statistics, rows.statistics, rows.thresholds, rows.thresholds),
            *(np.where(decided, rows.statistics, 0.0), decided, rows.alarms),
            np.diff(rows.epochs, prepend=epoch_before or rows.epochs[0]) != 0,
        )
        for store, merge, values in zip(self.table, _MERGES, series, strict=True):
            merged = merge.reduceat(values[: places[-1]], places[columns])
            store[columns] = merge(store[columns], merged)

    def widened(self) -> "Columns":
        """Twice the span, at half the detail."""
        wide = Columns(self.first, 2 * self.stop - self.first, 2 * self.width)
        for row, merge, values in zip(wide.table, _MERGES, self.table, strict=True):
            row[: len(values) // 2] = merge(values[::2], values[1::2])
        return wide


@dataclass
class Overview:
    """It covers the rows of the windows before `stop`."""

    columns: Columns
    stop: int = 0
    epoch: int = 0  # of the last of them
    size: int = 0  # of the latest file of decisions, when it was stored

    def add(self, rows: Rows) -> None:
        if len(rows := rows[int(rows.windows.searchsorted(self.stop)) :]):
            self.reach(int(rows.windows[-1]) + 1)
            self.columns.add(rows, self.epoch)
            self.stop, self.epoch = int(rows.windows[-1]) + 1, int(rows.epochs[-1])

    def reach(self, window: int) -> None:
        while self.columns.stop < window:
            self.columns = self.columns.widened()

    def between(self, first: int, stop: int) -> Columns:
        self.reach(stop)
        width = self.columns.width
        left, right = first // width, -(-stop // width)
        return Columns(left * width, stop, width, self.columns.table[:, left:right])

    def to_bytes(self) -> bytes:
        counts = [self.columns.width, self.stop, self.epoch, self.size]
        return arrays_to_bytes(table=self.columns.table, counts=counts)


def read_overview(path: Path) -> Overview:
    """An empty one if the file is missing or damaged, for the rows can still tell."""
    stored = read_arrays(path, table=(len(_MERGES), _COLUMNS), counts=(4,))
    if stored is None or not 1 <= stored["counts"][0] < 2**52:
        return Overview(Columns(0, _COLUMNS, 1))
    width, *counts = map(int, stored["counts"])
    return Overview(Columns(0, width * _COLUMNS, width, stored["table"]), *counts)
