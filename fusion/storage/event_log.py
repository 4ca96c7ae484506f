"""Events in the user's terms, and events.csv."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from sensemble.errors import InputError
from sensemble.fusion.events import Events
from sensemble.fusion.storage import digits
from sensemble.fusion.storage.clock import RunClock, utc
from sensemble.fusion.storage.files import whole_lines
from sensemble.laws import Floats
from sensemble.results import LARGEST, Event

_FIRST_COLUMNS = "start_s,end_s,first_window,last_window,alarms,peak_statistic"
EVENTS_HEADER = _FIRST_COLUMNS + ",start_utc,end_utc,sensors,chance\n"
_HEADERS = EVENTS_HEADER, _FIRST_COLUMNS + "\n"
# A spreadsheet runs a cell that starts with one of the first four, unless the last precedes it.
_FORMULA = ("=", "+", "-", "@", "'")


def described(found: Events, clock: RunClock, names: Sequence[str]) -> list[Event]:
    times = clock.seconds(found.dated), clock.seconds(found.last + 1)
    columns = *times, found.first, found.last, found.alarms, found.peak, found.chance
    rows = zip(*(column.tolist() for column in columns), found.sensors, strict=True)
    return [
        Event(
            start_s=start,
            end_s=end,
            start_unix=clock.unix(start),
            first_window=first,
            last_window=last,
            alarms=alarms,
            peak_statistic=peak,
            start_utc=utc(clock.unix(start)),
            end_utc=utc(clock.unix(end)),
            sensors=[names[rank] for rank in ranks],
            chance=None if math.isnan(chance) else chance,
        )
        for start, end, first, last, alarms, peak, chance, ranks in rows
    ]


def event_lines(events: Sequence[Event]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        (
            *(e.start_s, e.end_s, e.first_window, e.last_window, e.alarms, e.peak_statistic),
            *(e.start_utc, e.end_utc, _sensors_cell(e.sensors), e.chance),
        )
        for e in events
    )
    return text.getvalue().encode()


def plain_event_lines(found: Events, clock: RunClock) -> bytes:
    """The same lines, many times sooner, for events that have no dates and no sensors."""
    start, end = (digits.decimals(clock.seconds(each)) for each in (found.dated, found.last + 1))
    first, last, alarms = map(digits.integers, (found.first, found.last, found.alarms))
    peak = digits.few(found.peak, ",{!r},,,,".format)
    chance = digits.few(found.chance, lambda value: "\n" if math.isnan(value) else f"{value!r}\n")
    return digits.joined([*start, b",", *end, b",", first, b",", last, b",", alarms, peak, chance])


def _sensors_cell(names: list[str]) -> str:
    """Names between semicolons; one that holds a semicolon is quoted, as in CSV."""
    text = io.StringIO()
    csv.writer(text, delimiter=";", lineterminator="").writerow(names)
    return "'" * text.getvalue().startswith(_FORMULA) + text.getvalue()


@dataclass(frozen=True, eq=False)
class EventRows:
    """Consecutive lines of events.csv. The numbers are read at once, and the rest on demand."""

    lines: list[bytes]
    first: Floats
    last: Floats
    alarms: Floats
    peak: Floats
    chance: Floats  # NaN where it is not known

    def event(self, row: int) -> Event | None:
        """None if the line is damaged."""
        try:
            cells = next(csv.reader([self.lines[row].decode()]))
            start_utc, end_utc, sensors, _ = cells[6:] or [""] * 4
            return Event(
                start_s=float(cells[0]),
                end_s=float(cells[1]),
                start_unix=datetime.fromisoformat(start_utc).timestamp() if start_utc else None,
                first_window=int(self.first[row]),
                last_window=int(self.last[row]),
                alarms=int(self.alarms[row]),
                peak_statistic=float(self.peak[row]),
                start_utc=start_utc or None,
                end_utc=end_utc or None,
                sensors=next(csv.reader([sensors.removeprefix("'")], delimiter=";")),
                chance=None if np.isnan(self.chance[row]) else float(self.chance[row]),
            )
        except (ValueError, csv.Error):
            return None


def read_events(path: Path, offset: int = 0) -> Iterator[EventRows]:
    """Every whole line from this byte on, in blocks."""
    line = 2
    for block in whole_lines(path, _HEADERS, offset):
        lines = block.splitlines()
        if (rows := _parsed(lines)) is None:
            line += next((k for k, one in enumerate(lines) if _parsed([one]) is None), 0)
            place = f"line {line - 1} after byte {offset}" if offset else f"line {line}"
            raise InputError(f"{path}: {place}: is not an event of this run")
        yield rows
        line += len(lines)


def _parsed(lines: list[bytes]) -> EventRows | None:
    if not all(lines):
        return None
    try:
        table = np.loadtxt(
            lines, delimiter=",", usecols=range(2, 6), ndmin=2, comments=None, encoding="latin-1"
        )
        # By the last comma, since a sensor's name may hold some.
        texts = [line.rpartition(b",")[2] for line in lines] if lines[0].count(b",") > 5 else []
        values = {text: float(text or "nan") for text in set(texts)}
    except ValueError:
        return None
    chance = np.array([values[text] for text in texts] or [np.nan] * len(lines))
    first, last, alarms, peak = table.T
    sound = np.all(np.abs(table) <= LARGEST) and np.all((first >= 0) & (first <= last))
    if not sound or np.any((chance < 0) | (chance > 1 + 1e-6)):
        return None
    return EventRows(lines, first, last, alarms, peak, chance)
