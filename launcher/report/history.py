"""decisions.csv and events.csv, streamed into a fixed number of columns."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sensemble.errors import InputError
from sensemble.fusion.storage.log import EVENTS_HEADER, Rows, read_decisions
from sensemble.laws import Floats
from sensemble.results import LARGEST, Summary

MOST_COLUMNS = 600
MOST_EVENTS = 50
_CLOSE_UP = 120
_FIRST, _LAST, _ALARMS, _PEAK = 2, 3, 4, 5


class Columns:
    """The windows from `first` to `stop`, `width` to a column. NaN marks an undecided column."""

    def __init__(self, first: int, stop: int) -> None:
        self.first, self.stop = first, stop
        self.width = -(-(stop - first) // MOST_COLUMNS)
        self.bounds = np.append(np.arange(first, stop, self.width), stop)
        count = len(self.bounds) - 1
        self.low, self.high, self.least_threshold, self.most_threshold = np.full((4, count), np.nan)
        self.total, self.decided, self.alarms, self.new_epochs = np.zeros((4, count))
        self._event_steps = np.zeros(count + 1)

    @property
    def in_event(self) -> Floats:
        return np.cumsum(self._event_steps)[:-1]

    def add_rows(self, rows: Rows, new_epochs: Floats) -> None:
        begin = max(self.first, rows.first)
        end = min(self.stop, rows.first + len(rows.alarms))
        if begin >= end:
            return
        part = slice(begin - rows.first, end - rows.first)
        columns, starts = np.unique((np.arange(begin, end) - self.first) // self.width, True)
        statistics, thresholds = rows.statistics[part], rows.thresholds[part]
        for store, merge, values in (
            (self.low, np.fmin, statistics),
            (self.high, np.fmax, statistics),
            (self.least_threshold, np.fmin, thresholds),
            (self.most_threshold, np.fmax, thresholds),
            (self.total, np.add, np.nan_to_num(statistics)),
            (self.decided, np.add, ~np.isnan(statistics)),
            (self.alarms, np.add, rows.alarms[part]),
            (self.new_epochs, np.add, new_epochs[part]),
        ):
            store[columns] = merge(store[columns], merge.reduceat(values.astype(float), starts))

    def add_events(self, events: Floats) -> None:
        events = events[(events[:, _LAST] >= self.first) & (events[:, _FIRST] < self.stop)]
        ends = np.clip(events[:, [_FIRST, _LAST]], self.first, self.stop - 1).astype(np.int64)
        first, last = ((ends - self.first) // self.width).T
        np.add.at(self._event_steps, first, 1)
        np.add.at(self._event_steps, last + 1, -1)


@dataclass(frozen=True)
class Event:
    number: int  # its row in events.csv, from 1
    start: float
    end: float
    first: int
    last: int
    alarms: int
    peak: float


@dataclass(frozen=True)
class History:
    """`close_up` shows single windows around the longest event, when `whole` cannot."""

    whole: Columns
    close_up: Columns | None
    event_count: int
    events: list[Event]  # those with the most alarms, in order of time


def read_history(folder: Path, summary: Summary) -> History | None:
    """None for a run without windows. Raises OSError if a file cannot be read."""
    windows = summary.measured.windows
    count, events = _longest_events(folder / "events.csv", windows)
    views = [Columns(0, windows)] if windows else []
    if windows > MOST_COLUMNS:
        focus = max(events, key=lambda event: event.alarms).first if events else 0
        first = min(max(focus - _CLOSE_UP // 4, 0), windows - _CLOSE_UP)
        views.append(Columns(first, first + _CLOSE_UP))
    _add_decisions(folder / "decisions.csv", views, summary)
    alarms = 0.0
    for block in _read_events(folder / "events.csv", windows):
        alarms += block[:, _ALARMS].sum()
        for view in views:
            view.add_events(block)
    _check_total(folder / "events.csv", "alarms", int(alarms), summary.measured.alarms)
    return History(views[0], views[1] if views[1:] else None, count, events) if views else None


def _add_decisions(path: Path, views: list[Columns], summary: Summary) -> None:
    windows, alarms, epoch = 0, 0, None
    for rows in read_decisions(path):
        wild = np.fmax(np.abs(rows.statistics), np.abs(rows.thresholds)) > LARGEST
        if wild.any():
            line = rows.first + int(wild.argmax()) + 2
            raise InputError(f"{path}: line {line}: holds a number that no run writes")
        changes = np.diff(rows.epochs, prepend=rows.epochs[0] if epoch is None else epoch) != 0
        for view in views:
            view.add_rows(rows, changes.astype(float))
        windows, epoch = windows + len(rows.alarms), rows.epochs[-1]
        alarms += int(rows.alarms.sum())
    _check_total(path, "windows", windows, summary.measured.windows)
    _check_total(path, "alarms", alarms, summary.measured.alarms)


def _check_total(path: Path, what: str, found: int, stated: int) -> None:
    if found != stated:
        raise InputError(
            f"{path}: holds {found:,} {what}, but summary.json counts {stated:,}; "
            "the file was cut short or edited, or belongs to another run"
        )


def _longest_events(path: Path, windows: int) -> tuple[int, list[Event]]:
    count, kept = 0, np.empty((0, 7))
    for block in _read_events(path, windows):
        numbers = count + 1 + np.arange(len(block))
        kept = np.vstack((kept, np.column_stack((block, numbers))))
        kept = kept[np.sort(np.lexsort((-kept[:, _PEAK], -kept[:, _ALARMS]))[:MOST_EVENTS])]
        count += len(block)
    return count, [
        Event(int(number), start, end, int(first), int(last), int(alarms), peak)
        for start, end, first, last, alarms, peak, number in kept.tolist()
    ]


def _read_events(path: Path, windows: int) -> Iterator[Floats]:
    with path.open("rb") as file:
        if file.readline(1_000).strip() != EVENTS_HEADER.strip().encode():
            raise InputError(f"{path}: line 1: is not the header {EVENTS_HEADER.strip()}")
        line = 2
        while lines := file.readlines(2**18):
            block = _parsed(lines, windows)
            if block is None:
                line += next(k for k, one in enumerate(lines) if _parsed([one], windows) is None)
                raise InputError(f"{path}: line {line}: is not an event of this run")
            yield block
            line += len(lines)


def _parsed(lines: list[bytes], windows: int) -> Floats | None:
    try:
        filled = [line.strip() or b"-" for line in lines]
        block: Floats = np.loadtxt(filled, delimiter=",", ndmin=2, comments=None)
    except ValueError:
        return None
    if block.shape[1] != 6 or not np.all(np.abs(block) <= LARGEST):
        return None
    first, last = block[:, _FIRST], block[:, _LAST]
    return block if np.all((first >= 0) & (first <= last) & (last < windows)) else None
