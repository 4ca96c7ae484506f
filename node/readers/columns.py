"""Which columns of a table hold the time and the samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from sensemble.errors import InputError
from sensemble.node.readers.options import find_channel, listed, wants_iq
from sensemble.node.readers.timestamps import is_clock, parse_clock, parse_moment, unix_time
from sensemble.recording import Recording
from sensemble.tables.cells import is_missing, is_number, is_time, words
from sensemble.tables.headers import Row
from sensemble.tables.layout import Table
from sensemble.tables.text import Warn

_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanos", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minutes"), 60.0),
    **dict.fromkeys(("h", "hours"), 3600.0),
    **dict.fromkeys(("d", "days"), 86400.0),
}
_TIME = {"time", "times", "timestamp", "datetime", "date", "epoch", "unix", "elapsed", "utc"}
_TIME |= {"zeit", "temps", "tiempo", "tempo", "tijd", "seconds", "millis", "micros"}
_COUNTERS = {"", "index", "idx", "n", "no", "row", "unnamed 0", "sample number", "sample index"}
_UNIX_TIMES = (6e8, 5e9)  # From 1989 to 2128.


@dataclass(frozen=True)
class Clock:
    """How to read a row's time. A date and a time of day may be in two columns."""

    columns: tuple[int, ...]
    kind: Literal["number", "date", "day"]
    unit: float = 1.0
    absolute: bool = False

    def seconds(self, table: Table, row: Row) -> float:
        """NaN where the time is missing."""
        if self.kind == "number":
            return table.number(row, self.columns[0]) * self.unit
        if is_missing(text := self.text(row)):
            return float("nan")
        try:
            return parse_clock(text) if self.kind == "day" else unix_time(parse_moment(text))
        except ValueError as error:
            raise table.error(row.line, str(error), self.columns[0]) from None

    def text(self, row: Row) -> str:
        return " ".join(map(row.cell, self.columns))


def _names_time(label: str) -> bool:
    parts = words(label)
    is_t = parts[:1] in (["t"], ["ts"]) and all(part in _UNITS for part in parts[1:])
    return is_t or parts in (["ms"], ["sec"], ["secs"]) or not _TIME.isdisjoint(parts)


def is_header(cells: Sequence[str]) -> bool:
    return any(_names_time(cell) or words(cell) == ["value"] for cell in cells)


def _cells(table: Table, column: int) -> list[str]:
    return [cell for row in table.sample if not is_missing(cell := row.cell(column))]


def find_clock(table: Table, recording: Recording, warn: Warn) -> Clock | None:
    columns = [column for column in range(table.width) if _cells(table, column)]
    if stamped := [column for column in columns if is_time(_cells(table, column)[0])]:
        return _written_clock(table, stamped, warn)
    named = [c for c in columns if table.header and _names_time(table.header[c])]
    # Beside "time", a "T" is a temperature.
    named.sort(key=lambda column: _TIME.isdisjoint(words(table.header[column])))
    for column in named:
        if not _TIME.isdisjoint(words(table.header[column])) or _span(table, column):
            return _numeric_clock(table, column)
    if len(columns) < 2 or not (span := _span(table, columns[0])):
        return None
    clock = _numeric_clock(table, columns[0])
    if recording.sample_rate is not None:
        periods = span * clock.unit * recording.sample_rate / (len(table.sample) - 1)
        return clock if 0.9 < periods < 1.5 else None
    if not clock.absolute and all(cell.isdigit() for cell in _cells(table, columns[0])):
        warn(
            f"{table.path}: the first column is taken as the time, in units of {clock.unit:g} s; "
            "if it is not, name it (time_ms, for example) or set `sample_rate`"
        )
    return clock


def _span(table: Table, column: int) -> float:
    """How far the column rises over the first rows; 0 unless it rises steadily."""
    try:
        values = [table.number(row, column) for row in table.sample if is_number(row.cell(column))]
    except InputError:
        return 0.0
    if not values or not all(a <= b for a, b in pairwise(values)):
        return 0.0
    return values[-1] - values[0]


def _written_clock(table: Table, stamped: list[int], warn: Warn) -> Clock:
    first = {column: _cells(table, column)[0] for column in stamped}
    days = [column for column in stamped if is_clock(first[column])]
    dates = [column for column in stamped if column not in days]
    if not dates:
        return Clock((days[0],), "day")
    timed = [column for column in dates if len(first[column]) > len("2024-03-01")]
    columns = tuple(timed[:1] or dates[:1] + days[:1])
    try:
        moment = parse_moment(" ".join(first[column] for column in columns))
    except ValueError as error:
        raise table.error(table.sample[0].line, str(error), columns[0]) from None
    if moment.tzinfo is None and not (table.header and "utc" in words(table.header[columns[0]])):
        warn(f"{table.path}: the times name no zone and are read as UTC")
    return Clock(columns, "date", absolute=True)


def _numeric_clock(table: Table, column: int) -> Clock:
    label = " ".join(row[column] for row in (table.header, table.units) if row)
    stated = [_UNITS[word] for word in words(label) if word in _UNITS]
    rows = [row for row in table.sample if is_number(row.cell(column))]
    first = table.number(rows[0], column) if rows else 0.0
    for unit in stated[-1:] or (1.0, 1e-3, 1e-6, 1e-9):
        if _UNIX_TIMES[0] < first * unit < _UNIX_TIMES[1]:
            return Clock((column,), "number", unit, absolute=True)
    return Clock((column,), "number", stated[-1] if stated else 1.0)


def find_values(
    table: Table, clock: Clock | None, recording: Recording, warn: Warn
) -> tuple[int, ...]:
    """The column of the samples, or those of I and Q."""
    others = [c for c in range(table.width) if not clock or c not in clock.columns]
    columns = [c for c in others if _is_channel(table, c)] or others
    if not columns:
        raise InputError(f"{table.path}: there is a column of times but none of samples")
    names = [table.header[c] if table.header else str(i) for i, c in enumerate(columns)]
    if wants_iq(recording) and "iq" not in map(str.lower, names):
        if len(columns) != 2:
            raise InputError(f'{table.path}: channel = "iq" needs two columns, not {listed(names)}')
        return tuple(columns[::-1] if words(names[0]) in (["q"], ["imag"]) else columns)
    if recording.channel is not None:
        return (columns[find_channel(recording, names)],)
    if len(columns) == 1:
        return (columns[0],)
    if (labels := [words(name) for name in names]).count(["value"]) == 1:
        warn(f"{table.path}: of the columns {listed(names)}, only the value is read")
        return (columns[labels.index(["value"])],)
    hint = ', or decimal = "," if the comma is a decimal mark' if _may_be_one(table) else ""
    raise InputError(
        f"{table.path}: there are {len(columns)} columns of samples ({listed(names)}); "
        f"set `channel` to a name or a number counted from 0{hint}"
    )


def _is_channel(table: Table, column: int) -> bool:
    cells = _cells(table, column)
    if table.header:
        label = " ".join(words(table.header[column]))
        counts = label in _COUNTERS or label == "sample" or _names_time(label)
        if (counts and _span(table, column)) or not (label or cells):
            return False
    # A channel may be silent for its first rows.
    return not cells or any(map(is_number, cells))


def _may_be_one(table: Table) -> bool:
    return table.separator == "," and table.width == 2 and not table.header
