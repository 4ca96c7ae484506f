"""The stored decisions and events, streamed into a fixed number of columns."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sensemble.errors import InputError
from sensemble.fusion.storage.event_log import EventRows, read_events
from sensemble.fusion.storage.files import DECISIONS_FILE, EVENTS_FILE, STRIPS_FILE
from sensemble.fusion.storage.log import Rows, decision_files, read_decisions
from sensemble.fusion.storage.strips import CLOSE_UP, Strips, read_strips
from sensemble.laws import Floats
from sensemble.results import Event, Summary

MOST_COLUMNS = 600
MOST_EVENTS = 50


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

    def add_rows(self, rows: Rows, epoch_before: int) -> None:
        places = rows.windows.searchsorted(self.bounds)
        if not len(columns := np.flatnonzero(np.diff(places))):
            return
        decided = rows.reporting > 0
        for store, merge, values in (
            (self.low, np.fmin, rows.statistics),
            (self.high, np.fmax, rows.statistics),
            (self.least_threshold, np.fmin, rows.thresholds),
            (self.most_threshold, np.fmax, rows.thresholds),
            (self.total, np.add, np.where(decided, rows.statistics, 0.0)),
            (self.decided, np.add, decided),
            (self.alarms, np.add, rows.alarms),
            (self.new_epochs, np.add, np.diff(rows.epochs, prepend=epoch_before) != 0),
        ):
            merged = merge.reduceat(values[: places[-1]], places[columns])
            store[columns] = merge(store[columns], merged)

    def add_events(self, events: EventRows) -> None:
        inside = (events.last >= self.first) & (events.first < self.stop)
        ends = np.clip([events.first[inside], events.last[inside]], self.first, self.stop - 1)
        first, last = (ends.astype(np.int64) - self.first) // self.width
        np.add.at(self._event_steps, first, 1)
        np.add.at(self._event_steps, last + 1, -1)


@dataclass(frozen=True)
class History:
    """`close_up` shows single windows around the most striking event, when `whole` cannot."""

    whole: Columns
    close_up: Columns | None
    strips: Strips | None
    event_count: int
    events: list[tuple[int, Event]]  # the most striking, each with its row in events.csv, from 1


def read_history(folder: Path, summary: Summary, running: bool = False) -> History | None:
    """None for a run without windows. Raises OSError if a file cannot be read."""
    path, windows = folder / EVENTS_FILE, summary.measured.windows
    strips = read_strips(folder / STRIPS_FILE) if (folder / STRIPS_FILE).exists() else None
    listed = [] if summary.simulated else _striking(path, windows)
    first = 0
    if summary.settings.lasting:  # its earliest days may have expired
        first = next((int(rows.windows[0]) for rows in _rows(folder)), windows)
    views = [Columns(first, windows)] if windows > first else []
    if windows - first > MOST_COLUMNS:
        focus = listed[0][1].first_window - CLOSE_UP // 4 if listed else 0
        focus = min(max(strips.close_up.first if strips else focus, first), windows - CLOSE_UP)
        views.append(Columns(focus, focus + CLOSE_UP))
    count, alarms, late = 0, 0.0, 0
    for events in read_events(path):
        count += int(np.count_nonzero(events.last < windows))
        late += int(np.count_nonzero(events.last >= windows))
        alarms += events.alarms.sum()
        for view in views:
            view.add_events(events)
    if late and not running:
        raise InputError(f"{path}: line {count + 2}: is not an event of this run")
    rows, alarmed = _add_decisions(folder, views)
    # The files of a run that is going on are ahead of its summary.
    if not (running or summary.settings.lasting):
        _check_total(
            folder / DECISIONS_FILE, "windows", rows, windows - summary.windows_without_rows
        )
        _check_total(folder / DECISIONS_FILE, "alarms", alarmed, summary.measured.alarms)
        _check_total(path, "alarms", int(alarms), summary.measured.alarms)
    if not views:
        return None
    close_up = views[1] if views[1:] else None
    return History(views[0], close_up, strips, count, sorted(listed, key=lambda each: each[0]))


def _rows(folder: Path) -> Iterator[Rows]:
    for path in decision_files(folder):
        with contextlib.suppress(FileNotFoundError):  # it has just expired
            yield from read_decisions(path)


def _add_decisions(folder: Path, views: list[Columns]) -> tuple[int, int]:
    """Return the numbers of rows and of alarms."""
    count, alarms, epoch = 0, 0, None
    for rows in _rows(folder):
        for view in views:
            view.add_rows(rows, int(rows.epochs[0]) if epoch is None else epoch)
        count, epoch = count + len(rows), int(rows.epochs[-1])
        alarms += int(np.count_nonzero(rows.alarms))
    return count, alarms


def _check_total(path: Path, what: str, found: int, stated: int) -> None:
    if found != stated:
        raise InputError(
            f"{path}: holds {found:,} {what}, but summary.json counts {stated:,}; "
            "the file was cut short or edited, or belongs to another run"
        )


def _striking(path: Path, windows: int) -> list[tuple[int, Event]]:
    """First those least likely by chance; among equals, those with the most alarms."""
    count, kept = 0, list[tuple[int, Event]]()
    for rows in read_events(path):
        order = np.lexsort((-rows.peak, -rows.alarms, np.nan_to_num(rows.chance, nan=1.0)))
        for k in order[rows.last[order] < windows][:MOST_EVENTS].tolist():
            if (event := rows.event(k)) is None:
                raise InputError(f"{path}: line {count + k + 2}: is not an event of this run")
            kept.append((count + k + 1, event))
        kept = sorted(kept, key=lambda each: each[1].ranking)[:MOST_EVENTS]
        count += len(rows.lines)
    return kept
