"""Which columns of a table hold the time: the one place that decides."""

import re
from contextlib import closing, suppress
from functools import partial
from itertools import pairwise, product
from typing import get_args

import numpy as np

from sensemble.errors import InputError
from sensemble.node.readers.labels import (
    Preamble,
    date_parts,
    is_labview,
    is_time_name,
    names_time,
    stated_unit,
    stated_zone,
)
from sensemble.node.readers.options import listed
from sensemble.node.readers.time_column import TimeColumn, label_of, numbers_in, rise
from sensemble.node.readers.time_numbers import numeric_time
from sensemble.node.readers.time_texts import written_time
from sensemble.recording import Recording
from sensemble.tables import dates
from sensemble.tables.dates import DAY
from sensemble.tables.fields import is_number, words
from sensemble.tables.table import TextTable
from sensemble.tables.text import Warn

_COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d(?P<clock>\d{4}|\d{6}(\.\d+|\d{3})?)?")
_COMPACT_CLOCK = re.compile(r"(\d\d?)([0-5]\d)([0-5]\d(?:\.\d+)?)")


def find_time(
    table: TextTable, preamble: Preamble, recording: Recording, warn: Warn
) -> TimeColumn | None:
    filled = [c for c in range(preamble.first_column, table.width) if table.first_fields(c)]
    chosen = _chosen(table, recording.time_column)
    named = [c for c in filled if table.header and names_time(table.header[c])]
    # Beside "time", a "T" is a temperature, and a constant "exposure time" is a setting.
    named = [c for c in named if is_time_name(table.header[c]) or rise(table, c)]
    named.sort(
        key=lambda c: (len(set(table.first_fields(c))) == 1, not is_time_name(table.header[c]))
    )
    candidates = [chosen] if chosen is not None else named or filled[:1]
    columns = _written_columns(table, filled, candidates, chosen)
    if chosen is None and (parts := _parts(table, columns, named)):
        tidy = partial(_joined, "".join(parts.values()))
        return written_time(table, tuple(parts), preamble, recording, warn, tidy)
    keyed = chosen is not None or recording.time_format or recording.time_zone
    if columns and not keyed and (unix := _unix_beside(table, columns, named, preamble)):
        return unix
    if columns and (chosen is not None or not _is_outrun(table, columns, named)):
        return written_time(table, columns, preamble, recording, warn)
    if not candidates or preamble.counts_rows or _restarts(table):
        return None
    column, certain = candidates[0], chosen is not None or bool(named)
    if recording.time_format or (certain and not any(map(is_number, table.first_fields(column)))):
        return written_time(table, (column,), preamble, recording, warn)
    if not certain and not recording.time_unit:
        if len(filled) < 2 or not (span := rise(table, column)):
            return None
        if rate := recording.sample_rate or preamble.rate:
            with suppress(InputError):  # Then it is a channel, such as a distance.
                time = numeric_time(table, column, preamble, recording, warn)
                if 0.9 < span * time.units[0] * rate / (len(table.sample) - 1) < 1.5:
                    return time
            return None
        certain = stated_unit(label_of(table, [column])) is not None
    time = numeric_time(table, column, preamble, recording, warn)
    counts = all(map(str.isdigit, table.first_fields(column)))
    if counts and not (certain or time.absolute or recording.time_unit):
        warn(
            f"{table.path}: the first column is taken as the time, in units of "
            f"{time.units[0]:g} s; if it is not, set `time_unit`, `time_column` or `sample_rate`"
        )
    return time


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


def _written_columns(
    table: TextTable, filled: list[int], candidates: list[int], chosen: int | None
) -> tuple[int, ...]:
    """The columns of a date and a time of day, or of either, if the time is not a number."""
    days, clocks = [], []
    # A date that stands still may be a query's bound, as in InfluxDB's exports.
    for column in sorted(filled, key=lambda c: (c != chosen, len(set(table.first_fields(c))) < 2)):
        first = table.first_fields(column)[0]
        compact = _COMPACT_DATE.fullmatch(first) if column in candidates else None
        if dates.is_time(first) or (
            compact and (compact["clock"] or "date" in words(label_of(table, [column])))
        ):
            days += [column] * dates.has_date(first)
            clocks += [column] * dates.has_clock(first)
        elif column in candidates and _is_compact_clock(table, column):
            clocks.append(column)
    # Of a local time and the same in UTC, only one needs no guess.
    zoned = {c for c in days + clocks if stated_zone(label_of(table, [c]))}
    runs = any(len(set(table.first_fields(c))) > 1 for c in zoned.intersection(clocks))
    if chosen is None and runs and zoned.intersection(days):
        days, clocks = ([c for c in each if c in zoned] for each in (days, clocks))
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
            half or not {"tz", "zone", "timezone"}.isdisjoint(words(label_of(table, [after])))
        )
    return tuple(columns)


def _parts(table: TextTable, written: tuple[int, ...], named: list[int]) -> dict[int, str]:
    """Beside a whole time, columns such as the hour were only worked out from it."""
    parts, text = date_parts(table.header), TimeColumn(written, "").text(table.sample[0])
    if [*parts.values()][-1:] in (["d"], ["H"]):  # So coarse a time may only label the rows.
        texts = {TimeColumn(tuple(parts), "").text(row) for row in table.sample}
        if len(texts) < len(table.sample) or set(named) - set(parts) or "." in min(texts)[-3:]:
            return {}
    return {} if dates.has_date(text) and dates.has_clock(text) else parts


def _unix_beside(
    table: TextTable, written: tuple[int, ...], named: list[int], preamble: Preamble
) -> TimeColumn | None:
    """The same moments in Unix time, if no coarser, for that needs no guess at the zone."""
    texts = [TimeColumn(written, "").text(row) for row in table.sample]
    for column, order in product(named, get_args(dates.Order)):
        with suppress(InputError, ValueError):
            if column not in written and (stamp := dates.read_date(texts[0], order)).offset is None:
                time = numeric_time(table, column, preamble, Recording(""), lambda text: None)
                first = time.seconds([table.number(table.sample[0], c) for c in time.columns])
                same = abs(first - stamp.wall) < 15 * 3600 and (first - stamp.wall + 2) % 900 < 4
                finer = len({time.text(row) for row in table.sample}) >= len(set(texts))
                if same and finer and time.meaning.startswith("Unix"):
                    return time
    return None


def _restarts(table: TextTable) -> bool:
    """Whether LabVIEW's times begin again in each segment, so that only its header places it."""
    if not is_labview(table):
        return False
    with closing(table.batches()) as batches:
        pairs = pairwise(next(batches).texts)
    firsts = (line.split(table.separator)[0] for above, line in pairs if above[:7] == "X_Value")
    return next(firsts, None) == table.sample[0].field(0)


def _is_outrun(table: TextTable, columns: tuple[int, ...], named: list[int]) -> bool:
    """Whether a written time stands still, as a date of calibration does, while a number runs."""
    texts = {TimeColumn(columns, "").text(row) for row in table.sample}
    seconds = [
        rise(table, c) * (stated_unit(label_of(table, [c])) or 1) for c in named if c not in columns
    ]
    return len(texts) == 1 and max(seconds, default=0) > 120 * dates.has_clock(texts.pop())


def _is_compact_clock(table: TextTable, column: int) -> bool:
    """Whether 120000 is noon: the label says so, or 120059 is followed by 120100."""
    label = label_of(table, [column])
    if "hhmmss" in label.lower():
        return True
    found = [_COMPACT_CLOCK.fullmatch(field) for field in table.first_fields(column)]
    seconds = [3600 * int(m[1]) + 60 * int(m[2]) + float(m[3]) for m in found if m]
    if stated_unit(label) or not 20 < len(seconds) == len(found):
        return False
    as_clock, as_number = (
        np.diff(seconds) % DAY,
        np.abs(np.diff(numbers_in(table, column, table.sample))),
    )
    return bool(as_clock.max() < 3 * max(np.median(as_clock), 1) < as_number.max())


def _joined(letters: str, text: str) -> str:
    """A time from fields with these letters of `date_parts`."""
    days = len(letters) - len(letters.lstrip("YmdjD"))
    fields = text.rsplit(None, len(letters) - 1) if "D" in letters else text.split()
    day, clock = fields[:days], fields[days:]
    if len(day) == 2:  # the day of the year
        day[1] = day[1].zfill(3)
    if "h" in letters and clock and clock[0].isdigit():
        clock[:1] = clock[0].zfill(4)[:-2], clock[0].zfill(4)[-2:]
    clock += ["00"] * (letters[-1] == "H" and ":" not in text)
    return f"{'-'.join(day)} {':'.join(clock)}".strip()
