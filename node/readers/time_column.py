"""Which column of a table holds the time, and what it means: the one place that decides."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from functools import partial
from itertools import pairwise
from statistics import median_low

import numpy as np

from sensemble.errors import InputError
from sensemble.node.readers.labels import (
    Preamble,
    date_parts,
    is_time_name,
    names_time,
    stated_epoch,
    stated_order,
    stated_unit,
    unknown_unit,
)
from sensemble.node.readers.options import assumed_zone, listed
from sensemble.recording import Recording
from sensemble.tables import dates
from sensemble.tables.dates import DAY, Order, Stamp
from sensemble.tables.fields import Lines, is_number, words
from sensemble.tables.table import Row, TextTable
from sensemble.tables.text import Warn

_UNIX_TIMES = (6e8, 5e9)  # From 1989 to 2128.
_LABVIEW_EPOCH = -2_082_844_800  # 1904
# Day 0 of spreadsheets, of MATLAB and of Julian dates. Each is tried for 1989 to 2049.
_DAY_EPOCHS = (-25_569 * DAY, -719_529 * DAY, -2_440_587.5 * DAY)
_DAY_TIMES = (6e8, 2.5e9)
_USUAL_SECONDS = (1, 2, 3, 4, 5, 6, 10, 15, 20, 30)
_USUAL_PERIODS = (*_USUAL_SECONDS, 60, 120, 300, 600, 900, 1200, 1800, 3600)
_COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d(?P<clock>\d{4}|\d{6}(\.\d+|\d{3})?)?")
_COMPACT_CLOCK = re.compile(r"(\d\d?)([0-5]\d)([0-5]\d(?:\.\d+)?)")
_EXAMPLES: dict[Order, str] = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y", "ymd": "%y/%m/%d"}


@dataclass(frozen=True)
class TimeColumn:
    """How to read a row's time, which may be spread over several columns."""

    columns: tuple[int, ...]
    meaning: str  # for the user
    absolute: bool = False
    read: Callable[[str], Stamp] | None = None  # None for a number, times `unit`, plus `epoch`
    unit: float = 1.0
    epoch: float = 0.0
    zone: tzinfo = UTC  # of the times that state none
    cycle: float = 0.0  # the seconds after which a clock without a date starts again

    def text(self, row: Row) -> str:
        return " ".join(map(row.field, self.columns))


def find_time(
    table: TextTable, preamble: Preamble, recording: Recording, warn: Warn
) -> TimeColumn | None:
    filled = [c for c in range(preamble.first_column, table.width) if table.first_fields(c)]
    chosen = _chosen(table, recording.time_column)
    if chosen is None and (parts := date_parts(table.header)):
        return _written(table, parts, preamble, recording, warn, _joined)
    named = [c for c in filled if table.header and names_time(table.header[c])]
    # Beside "time", a "T" is a temperature, and a constant "exposure time" is a setting.
    named = [c for c in named if is_time_name(table.header[c]) or rise(table, c)]
    named.sort(
        key=lambda c: (len(set(table.first_fields(c))) == 1, not is_time_name(table.header[c]))
    )
    candidates = [chosen] if chosen is not None else named or filled[:1]
    columns = _written_columns(table, filled, candidates, chosen)
    if columns and (chosen is not None or not _is_outrun(table, columns, named)):
        return _written(table, columns, preamble, recording, warn)
    if not candidates or preamble.counts_rows:
        return None
    column, certain = candidates[0], chosen is not None or bool(named)
    if recording.time_format or (certain and not any(map(is_number, table.first_fields(column)))):
        return _written(table, (column,), preamble, recording, warn)
    if not certain and not recording.time_unit:
        if len(filled) < 2 or not (span := rise(table, column)):
            return None
        if rate := recording.sample_rate or preamble.rate:
            with suppress(InputError):  # Then it is a channel, such as a distance.
                time = _numeric(table, column, preamble, recording, warn)
                if 0.9 < span * time.unit * rate / (len(table.sample) - 1) < 1.5:
                    return time
            return None
        certain = stated_unit(_label(table, [column])) is not None
    time = _numeric(table, column, preamble, recording, warn)
    counts = all(map(str.isdigit, table.first_fields(column)))
    if counts and not (certain or time.absolute or recording.time_unit):
        warn(
            f"{table.path}: the first column is taken as the time, in units of {time.unit:g} s; "
            "if it is not, set `time_unit`, `time_column` or `sample_rate`"
        )
    return time


def rise(table: TextTable, column: int) -> float:
    """How far the column rises over the first rows; 0 unless it rises steadily."""
    values = _numbers(table, column, table.sample)
    return values[-1] - values[0] if values and values == sorted(values) else 0.0


def _numbers(table: TextTable, column: int, rows: Iterable[Row]) -> list[float]:
    """Those that can be read. The others are refused when their turn comes."""
    numbers = []
    for row in rows:
        with suppress(InputError):
            numbers.append(table.number(row, column))
    return [number for number in numbers if math.isfinite(number)]


def _label(table: TextTable, columns: Sequence[int]) -> str:
    names = [table.header[c] for c in columns if table.header]
    return " ".join(
        names + [f"({table.units[c]})" for c in columns if table.units and table.units[c]]
    )


def _chosen(table: TextTable, key: int | str | None) -> int | None:
    if key is None:
        return None
    names = [name.casefold() for name in table.header]
    if isinstance(key, str) and key.strip().casefold() in names:
        key = names.index(key.strip().casefold())
    if isinstance(key, int) and key < table.width and table.first_fields(key):
        return key
    raise InputError(
        f"{table.path}: time_column: there is no column {key!r} with anything in it; counted "
        f"from 0, the columns are {listed(table.header or [*map(str, range(table.width))])}"
    )


def _numeric(
    table: TextTable, column: int, preamble: Preamble, recording: Recording, warn: Warn
) -> TimeColumn:
    label, key = _label(table, [column]), recording.time_unit
    rate = recording.sample_rate or preamble.rate
    unit = stated_unit(f"({key})" if key else label, rate)
    if key and unit is None:
        raise InputError(f'time_unit: {key!r} is not a unit such as "ms", "min" or "1/32768 s"')
    values = _numbers(table, column, table.sample) or [0.0]
    usual = _usual(table, column, values)
    stated = f"in units of {unit:g} s" if unit else "taken as seconds"
    time = TimeColumn((column,), stated, unit=unit or 1.0)
    if epoch := stated_epoch(key or "") or stated_epoch(label):
        zone = UTC if epoch.offset is not None else dates.find_zone(recording.time_zone)
        return replace(time, absolute=True, epoch=epoch.unix(zone))
    if label == "X_Value" and usual > _UNIX_TIMES[0] - _LABVIEW_EPOCH:
        return replace(time, meaning="in seconds since 1904", absolute=True, epoch=_LABVIEW_EPOCH)
    for each in [unit] if unit else (1.0, 1e-3, 1e-6, 1e-9):
        if _UNIX_TIMES[0] < usual * each < _UNIX_TIMES[1] and each < DAY:
            return TimeColumn((column,), f"Unix time in units of {each:g} s", True, unit=each)
    for day_0 in _DAY_EPOCHS:
        if _DAY_TIMES[0] < usual * DAY + day_0 < _DAY_TIMES[1] and (
            unit == DAY or (unit is None and _counts_days(table, column, values))
        ):
            zone = _zone(table, label, preamble, recording, warn)
            return TimeColumn((column,), "in day numbers", True, None, DAY, day_0, zone)
    if unit is None and 0 <= usual < 1 and _is_among(_step(values) * DAY, _USUAL_SECONDS, 1e-3):
        return TimeColumn((column,), "in fractions of a day", unit=DAY, cycle=DAY)
    if unit is None and (unknown := unknown_unit(label)):
        raise InputError(
            f"{table.path}: the time column's unit, {unknown!r}, is not understood; "
            'set `time_unit`, as in time_unit = "ms" or "1/32768 s"'
        )
    return time


def _usual(table: TextTable, column: int, first: list[float]) -> float:
    """A typical time. A logger counts from zero until its clock is set, so look further on too."""
    with closing(table.batches()) as batches:
        batch = next(batches)
    rows = table.rows_in(Lines(batch.numbers[-99:], batch.texts[-99:]))
    later = median_low(_numbers(table, column, rows) or first)
    return (
        later if later > max(1000 * abs(median_low(first)), _UNIX_TIMES[0]) else median_low(first)
    )


def _step(values: list[float]) -> float:
    """The mean step, gaps aside."""
    steps = np.diff(values)
    if not (steps > 0).any():
        return 0.0
    return float(steps[np.abs(steps) < 2.5 * median_low(steps[steps > 0])].mean())


def _is_among(value: float, usual: Sequence[int], share: float) -> bool:
    return any(abs(value / each - 1) < share for each in usual)


def _counts_days(table: TextTable, column: int, values: list[float]) -> bool:
    """45364.5 is a noon in 2024, or the seconds since midnight at 12:36. The steps tell which."""
    step = _step(values)
    dated = not {"date", "datetime", "excel", "jd"}.isdisjoint(words(_label(table, [column])))
    if dated or 0 < step * DAY < 0.9 or _is_among(step * DAY, _USUAL_PERIODS, 0.01):
        return True
    if 0 < step < 1e-3 and abs(float(f"{1 / step:.1e}") * step - 1) > 0.003:
        raise InputError(
            f"{table.path}: times such as {table.first_fields(column)[0]} may be seconds or a "
            'spreadsheet\'s day numbers; set time_unit = "s" or time_unit = "days"'
        )
    return False


def _written_columns(
    table: TextTable, filled: list[int], candidates: list[int], chosen: int | None
) -> tuple[int, ...]:
    """The columns of a date and a time of day, or of either, if the time is not a number."""
    days, clocks = [], []
    for column in sorted(filled, key=lambda column: column != chosen):
        first = table.first_fields(column)[0]
        compact = _COMPACT_DATE.fullmatch(first) if column in candidates else None
        if dates.is_time(first) or (
            compact and (compact["clock"] or "date" in words(_label(table, [column])))
        ):
            days += [column] * dates.has_date(first)
            clocks += [column] * dates.has_clock(first)
        elif column in candidates and _is_compact_clock(table, column):
            clocks.append(column)
    both = [column for column in days if column in clocks]
    if chosen is not None:
        if chosen not in days + clocks:
            return ()
        both = [chosen] if chosen in both else []
    columns = (
        both[:1]
        or [c for c in days if c not in clocks][:1] + [c for c in clocks if c not in days][:1]
    )
    if columns and (after := columns[-1] + 1) in filled:
        half = table.first_fields(after)[0].upper() in ("AM", "PM")
        columns += [after] * (
            half or not {"tz", "zone", "timezone"}.isdisjoint(words(_label(table, [after])))
        )
    return tuple(columns)


def _is_outrun(table: TextTable, columns: tuple[int, ...], named: list[int]) -> bool:
    """Whether a written time stands still, as a date of calibration does, while a number runs."""
    texts = {TimeColumn(columns, "").text(row) for row in table.sample}
    seconds = [
        rise(table, c) * (stated_unit(_label(table, [c])) or 1) for c in named if c not in columns
    ]
    return len(texts) == 1 and max(seconds, default=0) > 120 * dates.has_clock(texts.pop())


def _is_compact_clock(table: TextTable, column: int) -> bool:
    """Whether 120000 is noon: the label says so, or 120059 is followed by 120100."""
    label = _label(table, [column])
    if "hhmmss" in label.lower():
        return True
    found = [_COMPACT_CLOCK.fullmatch(field) for field in table.first_fields(column)]
    seconds = [3600 * int(m[1]) + 60 * int(m[2]) + float(m[3]) for m in found if m]
    if stated_unit(label) or not 20 < len(seconds) == len(found):
        return False
    as_clock, as_number = (
        np.diff(seconds) % DAY,
        np.abs(np.diff(_numbers(table, column, table.sample))),
    )
    return bool(as_clock.max() < 3 * max(np.median(as_clock), 1) < as_number.max())


def _joined(text: str) -> str:
    """Year, month and day, if there are any, then hour, minute and second, from a column each."""
    parts = text.split()
    days = 3 * (len(parts) > 3)
    return f"{'-'.join(parts[:days])} {':'.join(parts[days:])}".strip()


def _with_colons(text: str) -> str:
    return re.sub(
        r"(?<!\S)\d{1,6}(?=(\.\d+)?$)", lambda m: "{}{}:{}{}:{}{}".format(*m[0].zfill(6)), text
    )


def _written(
    table: TextTable,
    columns: tuple[int, ...],
    preamble: Preamble,
    recording: Recording,
    warn: Warn,
    tidy: Callable[[str], str] | None = None,
) -> TimeColumn:
    time = TimeColumn(columns, "")
    label, pattern = _label(table, columns), recording.time_format or ""
    row = next(
        row for row in table.sample if row.field(columns[0]) in table.first_fields(columns[0])
    )
    if not tidy and is_number(last := row.field(columns[-1])) and len(last.split(".")[0]) <= 6:
        tidy = _with_colons

    def reader(read: Callable[[str], Stamp]) -> Callable[[str], Stamp]:
        plain = (lambda text: read(tidy(text))) if tidy else read
        return partial(_read_as, pattern, plain) if "%" in pattern else plain

    first = tidy(time.text(row)) if tidy else time.text(row)
    if not dates.has_date(first) and not re.search("%[Yys]", pattern):
        minutes = _has_minutes_first(table, (pattern or label).replace("%", ""), first, warn)
        read = reader(partial(dates.read_clock, minutes_first=minutes))
        meaning = "in minutes and seconds" if minutes else "in hours, minutes and seconds"
        return TimeColumn(columns, meaning, read=read, cycle=3600 if minutes else DAY)
    stated = stated_order(pattern or label)
    # A spreadsheet respells the dates, and leaves the label as it was.
    fits = stated and (pattern or _try(partial(dates.read_date, order=stated), first))
    orders = [stated] if stated and fits else list(_EXAMPLES)
    readers = {order: reader(partial(dates.read_date, order=order)) for order in orders}
    read = readers[_settle_order(table, time, readers, warn)]
    stamp = _try(read, time.text(row))
    stated_zone = stamp is None or stamp.offset is not None
    zone = (
        dates.find_zone(recording.time_zone)
        if stated_zone
        else _zone(table, label, preamble, recording, warn)
    )
    return TimeColumn(columns, "of dates", True, read, zone=zone or UTC)


def _has_minutes_first(table: TextTable, label: str, first: str, warn: Warn) -> bool:
    """Whether 12:30 is minutes and seconds."""
    if re.search(r"(?i)(?<![:a-z])(mm?|min):(ss?|sec)", label) or re.fullmatch(
        r"\d+:\d\d[.,]\d+", first
    ):
        return True
    if first.count(":") != 1 or re.search(r"(?i)h+:m", label):
        return False
    if (unit := stated_unit(label)) is None and re.fullmatch(r"00?:\d\d", first):
        warn(
            f"{table.path}: {first} is read as hours and minutes; "
            'if it is not, set time_format = "%M:%S"'
        )
    return unit is not None and unit <= 60


def _read_as(pattern: str, usual: Callable[[str], Stamp], text: str) -> Stamp:
    """The pattern may give only the date's order, or miss a row that omits its fraction."""
    try:
        moment = datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return usual(text)
    return dates.stamp_of(moment.replace(year=1970) if moment.year == 1900 else moment)


def _zone(
    table: TextTable, label: str, preamble: Preamble, recording: Recording, warn: Warn
) -> tzinfo:
    stated = dates.zone_in(label) or dates.zone_in(" ".join(words(label))) or preamble.zone
    return stated or assumed_zone(recording, warn)


def _try(read: Callable[[str], Stamp], text: str) -> Stamp | None:
    try:
        return read(text)
    except ValueError:
        return None


def _settle_order(
    table: TextTable, time: TimeColumn, readers: dict[Order, Callable[[str], Stamp]], warn: Warn
) -> Order:
    """The order of day and month that alone reads every date, or alone passes midnight smoothly."""

    def walls(text: str) -> dict[Order, float]:
        return {o: stamp.wall for o, read in readers.items() if (stamp := _try(read, text))}

    first = [each for row in table.sample if (each := walls(time.text(row)))]
    # A month's name, or a year of four digits at the front, reads the same in every order.
    if not first or len(readers) == 1 or [*first[-1].values()] == [first[-1].get("ymd")] * 3:
        return next(iter(readers))
    steps = [
        min(abs(b[o] - a[o]) for o in a if o in b)
        for a, b in pairwise(first)
        if a.keys() & b.keys()
    ]
    longest = max(2 * median_low(steps or [0]), 3600)
    left, differing = set(readers), ""
    for earlier, text in _changes_of_date(table, time):
        before, after = walls(earlier), walls(text)
        left = left & after.keys() or left
        left = {
            o for o in left & before.keys() & after.keys() if 0 < after[o] - before[o] <= longest
        } or left
        if len({after[o] for o in left - {"ymd"} if o in after}) > 1:
            differing = differing or text
        if len(left) == 1:
            return left.pop()
    if differing and {"dmy", "mdy"} <= left:
        raise InputError(
            f"{table.path}: nothing in the file tells whether {differing!r} has the day or the "
            f'month first; set time_format = "{_EXAMPLES["dmy"]}" or "{_EXAMPLES["mdy"]}"'
        )
    if "ymd" in left:
        warn(
            f"{table.path}: dates are read with the year last; "
            f'if it is first, set time_format = "{_EXAMPLES["ymd"]}"'
        )
    return "dmy" if "dmy" in left else "mdy"


def _changes_of_date(table: TextTable, time: TimeColumn) -> Iterator[tuple[str, str]]:
    """Each time that has a new date, after the time before it."""
    earlier, day = "", None
    for row in table.rows():
        text = time.text(row)
        if (day is None or day not in text) and (
            found := re.search(r"\d+[-/.] ?\d+[-/.] ?\d+", text)
        ):
            day = found[0]
            yield earlier, text
        earlier = text
