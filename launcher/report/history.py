"""The stored decisions and events, streamed into a fixed number of columns."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sensemble.errors import InputError
from sensemble.fusion.storage import files
from sensemble.fusion.storage.event_log import read_events
from sensemble.fusion.storage.log import decision_files, read_folder
from sensemble.fusion.storage.overview import Columns, read_overview
from sensemble.fusion.storage.strips import CLOSE_UP, Strips, read_strips
from sensemble.results import Event, Summary

MOST_COLUMNS = 600
MOST_EVENTS = 50


@dataclass(frozen=True)
class View:
    columns: Columns
    in_event: NDArray[np.bool_]


@dataclass(frozen=True)
class History:
    """`close_up` shows single windows around the most striking event, when `whole` cannot."""

    whole: View
    close_up: View | None
    strips: Strips | None
    expired: bool  # a lasting network's earliest rows are gone
    event_count: int  # of real sensors; simulated ones have none worth listing
    events: list[tuple[int, Event]]  # the most striking, each with its row in events.csv, from 1


def read_history(folder: Path, summary: Summary, running: bool = False) -> History | None:
    """None for a run without windows. Raises OSError if a file cannot be read."""
    path, windows = folder / files.EVENTS_FILE, summary.measured.windows
    first = 0
    if summary.settings.lasting:
        first = next((int(rows.windows[0]) for rows in read_folder(folder)), windows)
    if first >= windows:
        return None
    whole = _stored_view(folder, first, windows, running)
    # The files of a run that is going on are ahead of its summary.
    whole = whole or _read_view(folder, first, summary, not (running or summary.settings.lasting))
    count, listed = (0, []) if summary.simulated else _striking(path, windows)
    strips = read_strips(folder / files.STRIPS_FILE)
    close_up = None
    if windows - first > MOST_COLUMNS:
        focus = listed[0][1].first_window - CLOSE_UP // 4 if listed else 0
        focus = min(max(strips.close_up.first if strips else focus, first), windows - CLOSE_UP)
        close_up = _close_up(folder, Columns(focus, focus + CLOSE_UP, 1))
    listed.sort(key=lambda each: each[0])
    return History(whole, close_up, strips, first > 0, count, listed)


def _stored_view(folder: Path, first: int, stop: int, running: bool) -> View | None:
    """From the overview that a long run keeps, unless the rows have changed since."""
    overview = read_overview(folder / files.OVERVIEW_FILE)
    sizes = [files.size_of(path) for path in decision_files(folder)[-1:]]
    if not overview.stop or not (running or sizes == [overview.size]):
        return None
    columns = overview.between(first, stop)
    return View(columns, columns.alarms > 0)


def _read_view(folder: Path, first: int, summary: Summary, check: bool) -> View:
    seen, path = summary.measured, folder / files.DECISIONS_FILE
    columns = Columns(first, seen.windows, -(-(seen.windows - first) // MOST_COLUMNS))
    count = alarms = epoch = 0
    for rows in read_folder(folder):
        columns.add(rows, epoch)
        count, epoch = count + len(rows), int(rows.epochs[-1])
        alarms += int(np.count_nonzero(rows.alarms))
    if check:
        _check_total(path, "windows", count, seen.windows - summary.windows_without_rows)
        _check_total(path, "alarms", alarms, seen.alarms)
    in_event, alarms = _events_in(folder / files.EVENTS_FILE, columns, check)
    if check:
        _check_total(folder / files.EVENTS_FILE, "alarms", alarms, seen.alarms)
    return View(columns, in_event)


def _close_up(folder: Path, columns: Columns) -> View:
    epoch = 0
    for rows in read_folder(folder, columns.first):
        columns.add(rows, epoch)
        if rows.windows[-1] >= columns.stop:
            break
        epoch = int(rows.epochs[-1])
    return View(columns, _events_in(folder / files.EVENTS_FILE, columns, only=False)[0])


def _events_in(path: Path, columns: Columns, only: bool) -> tuple[NDArray[np.bool_], int]:
    """The columns that events touch, and their alarms. With `only`, there may be no later one."""
    steps, alarms, line = np.zeros(len(columns.bounds)), 0, 2
    for events in read_events(path):
        if only and (late := events.last >= columns.stop).any():
            raise InputError(f"{path}: line {line + late.argmax()}: is not an event of this run")
        inside = (events.last >= columns.first) & (events.first < columns.stop)
        ends = np.clip([events.first[inside], events.last[inside]], columns.first, columns.stop - 1)
        first, last = (ends.astype(np.int64) - columns.first) // columns.width
        np.add.at(steps, first, 1)
        np.add.at(steps, last + 1, -1)
        alarms, line = alarms + int(events.alarms[inside].sum()), line + len(events.lines)
        if events.first[-1] >= columns.stop:
            break
    return np.cumsum(steps)[:-1] > 0, alarms


def _check_total(path: Path, what: str, found: int, stated: int) -> None:
    if found != stated:
        raise InputError(
            f"{path}: holds {found:,} {what}, but summary.json counts {stated:,}; "
            "the file was cut short or edited, or belongs to another run"
        )


def _striking(path: Path, windows: int) -> tuple[int, list[tuple[int, Event]]]:
    """How many events there are, and those that rank first, in that order."""
    count, kept = 0, list[tuple[int, Event]]()
    for rows in read_events(path):
        order = np.lexsort((-rows.peak, -rows.alarms, np.nan_to_num(rows.chance, nan=1.0)))
        order = order[rows.last[order] < windows]
        for k in order[:MOST_EVENTS].tolist():
            if (event := rows.event(k)) is None:
                raise InputError(f"{path}: line {count + k + 2}: is not an event of this run")
            kept.append((count + k + 1, event))
        kept = sorted(kept, key=lambda each: each[1].ranking)[:MOST_EVENTS]
        count += len(order)
    return count, kept
