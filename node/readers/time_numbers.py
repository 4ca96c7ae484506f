"""What a time that is a number means, in unit and epoch: the one place that decides."""

import re
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime
from statistics import median_low
from typing import NamedTuple

import numpy as np

from sensemble.errors import InputError
from sensemble.node.readers.labels import Preamble, stated_epoch, stated_unit, unknown_unit
from sensemble.node.readers.time_column import TimeColumn, label_of, numbers_in, zone_of
from sensemble.recording import Recording, utc
from sensemble.tables import dates
from sensemble.tables.dates import DAY, WEEK
from sensemble.tables.fields import Lines, words
from sensemble.tables.table import TextTable
from sensemble.tables.text import Warn

_UNIX_TIMES = (6e8, 5e9)  # From 1989 to 2128.
# Day 0 of spreadsheets, of MATLAB and of Julian dates. Each is tried for 1989 to 2049.
_DAY_EPOCHS = (-25_569 * DAY, -719_529 * DAY, -2_440_587.5 * DAY)
_DAY_TIMES = (6e8, 2.5e9)
_USUAL_SECONDS = (1, 2, 3, 4, 5, 6, 10, 15, 20, 30)
_USUAL_PERIODS = (*_USUAL_SECONDS, 60, 120, 300, 600, 900, 1200, 1800, 3600)
_SLOW_PERIODS = (*_USUAL_PERIODS, 90, 180, 240, 360, 7200, 10_800, 14_400, 21_600, 43_200, DAY)
# Usual in milliseconds or microseconds, and no logger's period in seconds.
_FINE_STEPS = [first * 10**zeros for first in (10, 20, 25, 40, 50, 80) for zeros in (2, 3, 4, 5)]
_YEAR = 365.25 * DAY
_YEARLY_PERIODS = (3600, 10_800, 21_600, 43_200, DAY, WEEK, round(_YEAR / 12))
_CALENDARS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%y%m%d%H%M%S"}  # by their digits
_CYCLES = {r"of (the )?day|since midnight": DAY, r"of (the )?week|\b(i?tow|sow)\b": WEEK}
_GPS_WEEKS = range(1024, 4096)  # From 1999 on. A smaller number may have rolled over.
_FRACTION = re.compile(r"((tv|.*time|.*stamp) )?(n|u|nano|micro) ?sec(ond)?s?")


class _Clock(NamedTuple):
    names: str  # a pattern for the words of a label
    epoch: float
    units: tuple[float, ...] = (1.0, 1e-3, 1e-6, 1e-9)
    zone: str = "UTC"


_CLOCKS = {
    "Unix": _Clock("unix|posix|utc", 0),
    "GPS": _Clock("gps|gpst|gpstime", 3657 * DAY, zone="GPST"),  # 6 January 1980
    "TAI": _Clock("tai", 0, zone="TAI"),
    "LabVIEW": _Clock("lab ?view|x value", -24_107 * DAY, (1.0,)),  # 1904
    "NTP": _Clock("ntp", -25_567 * DAY, (1.0,)),  # 1900
    "FILETIME": _Clock("file ?time", -134_774 * DAY, (1e-7,)),  # 1601
    ".NET ticks": _Clock("ticks|net|dotnet", -719_162 * DAY, (1e-7,)),  # the year 1
}


def numeric_time(
    table: TextTable, column: int, preamble: Preamble, recording: Recording, warn: Warn
) -> TimeColumn:
    """With a GPS week beside the column, or the nanoseconds that follow its whole seconds."""
    names = [" ".join(words(name)) for name in table.header] or [""] * table.width
    # RTKLIB has one name for the week and the seconds.
    column += names[column : column + 2] == ["gpst"] * 2
    time = _one_number(table, column, preamble, recording, warn)
    if (after := column + 1) < table.width and _FRACTION.fullmatch(names[after]):
        unit, parts = stated_unit(names[after]) or 1, numbers_in(table, after, table.sample)
        whole = time.units == (1,) and all(map(str.isdigit, table.first_fields(column)))
        if whole and 0.01 < unit * max(parts, default=0) < 1:
            time = replace(time, columns=(column, after), units=(1, unit))
    if time.absolute:
        return time
    # A time since the receiver started may stand beside the week too.
    of_week = re.search(r"gps|tow|sow|week|^sec", names[column])
    for week, name in enumerate(names if of_week else ()):
        is_week = week != column and re.fullmatch(r"(gps|gnss)? ?(week|wnc?)( n\w+)?|gpst", name)
        if is_week and median_low(numbers_in(table, week, table.sample) or [0]) in _GPS_WEEKS:
            columns, units = (*time.columns, week), (*time.units, WEEK)
            meaning, zone = f"{time.meaning}, and the GPS week", dates.find_zone("GPST") or UTC
            return TimeColumn(columns, meaning, True, None, units, _CLOCKS["GPS"].epoch, zone)
    cycles = (cycle for said, cycle in _CYCLES.items() if re.search(said, names[column]))
    return replace(time, cycle=next(cycles, time.cycle))


def _one_number(
    table: TextTable, column: int, preamble: Preamble, recording: Recording, warn: Warn
) -> TimeColumn:
    label, key = label_of(table, [column]), recording.time_unit
    rate = recording.sample_rate or preamble.rate
    if preamble.time_unit and stated_unit(label, rate) is None:
        label += f" ({preamble.time_unit})"
    unit = stated_unit(f"({key})" if key else label, rate)
    if not key and not unit and (pattern := _calendar(set(table.first_fields(column)))):
        raise InputError(
            f"{table.path}: times such as {table.first_fields(column)[0]} may be dates; "
            f'set time_format = "{pattern}", or `time_unit` if they are counts'
        )
    values = numbers_in(table, column, table.sample) or [0.0]
    usual = _usual(table, column, values)
    if not stated_epoch(key or "") and not stated_epoch(label):
        names = [key or "", "" if key and unit is None else label]
        if counted := _count_since_epoch(table, column, names, unit, usual, warn):
            if counted.epoch == _CLOCKS[".NET ticks"].epoch:  # They may be local time.
                return replace(counted, zone=zone_of(table, label, preamble, recording, warn))
            return counted
    if key and unit is None:
        raise InputError(
            f'time_unit: {key!r} is not a unit such as "ms", "min" or "1/32768 s", nor a clock '
            f"that gives a likely date ({', '.join(_CLOCKS)})"
        )
    stated = f"in units of {unit:g} s" if unit else "taken as seconds without `time_unit`"
    time = TimeColumn((column,), stated, units=(unit or 1.0,))
    if epoch := stated_epoch(key or "") or stated_epoch(label):
        zone = UTC if epoch.offset is not None else dates.find_zone(recording.time_zone)
        return replace(time, absolute=True, epoch=epoch.unix(zone))
    for day_0 in _DAY_EPOCHS:
        if _DAY_TIMES[0] < usual * DAY + day_0 < _DAY_TIMES[1] and (
            unit == DAY or (unit is None and _counts_days(table, column, values))
        ):
            zone = zone_of(table, label, preamble, recording, warn)
            return TimeColumn((column,), "in day numbers", True, None, (DAY,), day_0, zone)
    if unit is None and 0 <= usual < 1 and _is_among(_step(values) * DAY, _USUAL_SECONDS, 1e-3):
        return TimeColumn((column,), "in fractions of a day", units=(DAY,), cycle=DAY)
    if unit is None and 1850 < usual < 2100 and _counts_years(label, values):
        raise InputError(
            f"{table.path}: times such as {table.first_fields(column)[0]} may be years; set "
            'time_unit = "365.25 days" and `start` to the first row\'s date, or time_unit = "s"'
        )
    if unit is None and (unknown := unknown_unit(label)):
        raise InputError(
            f"{table.path}: the time column's unit, {unknown!r}, is not understood; "
            'set `time_unit`, as in time_unit = "ms" or "1/32768 s"'
        )
    if unit is None and (step := _step(values)) > 45 and not _is_among(step, _SLOW_PERIODS, 0.02):
        doubt = (
            f"{table.path}: the times state no unit, and as seconds they put the rows "
            f'{step:,.0f} s apart; set `time_unit`, as in time_unit = "s", "ms" or "us"'
        )
        if _is_among(step, _FINE_STEPS, 0.02):
            raise InputError(doubt)
        warn(doubt)
    return time


def _count_since_epoch(
    table: TextTable, column: int, names: list[str], unit: float | None, usual: float, warn: Warn
) -> TimeColumn | None:
    """The time by the clock that the key or else the label names, or Unix time by its size."""
    fitting = {
        name: each
        for name, clock in _CLOCKS.items()
        for each in ([unit] if unit else clock.units)
        if _UNIX_TIMES[0] < usual * each + min(clock.epoch, 0) < _UNIX_TIMES[1] and each < DAY
    }
    named = [
        name
        for text in names
        for name in fitting
        if re.search(rf"\b({_CLOCKS[name].names})\b", " ".join(words(text)))
    ]
    example = f"{table.path}: times such as {usual:.0f}"
    if not named and not unit:
        if names[0]:
            return None
        if ticks := fitting.keys() & {"FILETIME", ".NET ticks"}:
            raise InputError(
                f"{example} may be {min(ticks)}; "
                f'set time_unit = "{min(ticks)}", or a unit such as "ns"'
            )
    if (name := named[0] if named else "Unix") not in fitting:
        return None
    clock, each = _CLOCKS[name], fitting[name]
    if (when := usual * each + clock.epoch) > datetime.now(UTC).timestamp() + DAY:
        others = " or ".join(f'"{other}"' for other in fitting if other not in (name, "GPS", "TAI"))
        warn(
            f"{example} are read as {name} time, which puts them in the future, at {utc(when)}; "
            f"if that is wrong, set `time_unit` to {others or 'another'}, or as in "
            '"s since 2000-01-01"'
        )
    meaning, zone = f"{name} time in units of {each:g} s", dates.find_zone(clock.zone)
    return TimeColumn((column,), meaning, True, None, (each,), clock.epoch, zone or UTC)


def _calendar(fields: set[str]) -> str | None:
    """The pattern of dates that the numbers follow, for longer than a count could by chance."""
    digits = {len(field) for field in fields}
    if len(fields) > 60 and len(digits) == 1 and (pattern := _CALENDARS.get(digits.pop())):
        with suppress(ValueError):
            steps = np.diff(sorted(datetime.strptime(field, pattern) for field in fields))
            return pattern if steps.max() == steps.min() else None
    return None


def _usual(table: TextTable, column: int, first: list[float]) -> float:
    """A typical time. A logger counts from zero until its clock is set, so look further on too."""
    with closing(table.batches()) as batches:
        batch = next(batches)
    rows = table.rows_in(Lines(batch.numbers[-99:], batch.texts[-99:]))
    later = median_low(numbers_in(table, column, rows) or first)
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


def _counts_years(label: str, values: list[float]) -> bool:
    named = re.search("(?i)year|yr|yyyy|date", label)
    return bool(named) or _is_among(_step(values) * _YEAR, _YEARLY_PERIODS, 0.01)


def _counts_days(table: TextTable, column: int, values: list[float]) -> bool:
    """45364.5 is a noon in 2024, or the seconds since midnight at 12:36. The steps tell which."""
    step = _step(values)
    dated = not {"date", "datetime", "excel", "jd"}.isdisjoint(words(label_of(table, [column])))
    if dated or 0 < step * DAY < 0.9 or _is_among(step * DAY, _USUAL_PERIODS, 0.01):
        return True
    if 0 < step < 1e-3 and abs(float(f"{1 / step:.1e}") * step - 1) > 0.003:
        raise InputError(
            f"{table.path}: times such as {table.first_fields(column)[0]} may be seconds or a "
            'spreadsheet\'s day numbers; set time_unit = "s" or time_unit = "days"'
        )
    return False
