"""What a written date or time of day means: the one place that decides."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone
from functools import partial
from itertools import pairwise
from statistics import median_low

from sensemble.errors import InputError
from sensemble.node.readers.labels import Preamble, stated_order, stated_unit
from sensemble.node.readers.names import named_day
from sensemble.node.readers.time_column import TimeColumn, label_of, zone_of
from sensemble.recording import Recording
from sensemble.tables import dates
from sensemble.tables.dates import DAY, Order, Stamp
from sensemble.tables.fields import is_number
from sensemble.tables.table import TextTable
from sensemble.tables.text import Warn

_EXAMPLES: dict[Order, str] = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y", "ymd": "%y/%m/%d"}


def _with_colons(text: str) -> str:
    return re.sub(
        r"(?<!\S)\d{1,6}(?=(\.\d+)?$)", lambda m: "{}{}:{}{}:{}{}".format(*m[0].zfill(6)), text
    )


def written_time(
    table: TextTable,
    columns: tuple[int, ...],
    preamble: Preamble,
    recording: Recording,
    warn: Warn,
    tidy: Callable[[str], str] | None = None,
) -> TimeColumn:
    time = TimeColumn(columns, "")
    label, pattern = label_of(table, columns), recording.time_format or ""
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
        time = TimeColumn(columns, meaning, read=read, cycle=3600 if minutes else DAY)
        stamp = _try(read, time.text(row))
        if minutes or not stamp or re.search("(?i)elapsed|duration|since|rel|uptime", label):
            return time
        if not (day := named_day(table.path, stamp.wall)):
            return time
        named = None if day.offset is None else timezone(timedelta(seconds=day.offset))
        # `start` moves the whole recording, so the name then only places its files.
        said = warn if recording.start is None else lambda text: None
        return replace(
            time,
            absolute=True,
            read=partial(_on_day, day.wall, read),
            zone=dates.zone_in(first) or zone_of(table, label, preamble, recording, said, named),
            start_from="the name's date and the time column",
        )
    stated = stated_order(pattern or label)
    # A spreadsheet respells the dates, and leaves the label as it was.
    fits = stated and (pattern or _try(partial(dates.read_date, order=stated), first))
    orders = [stated] if stated and fits else list(_EXAMPLES)
    readers = {order: reader(partial(dates.read_date, order=order)) for order in orders}
    read = readers[_settle_order(table, time, readers, warn)]
    stamp = _try(read, time.text(row))
    has_zone = stamp is None or stamp.offset is not None
    zone = (
        dates.find_zone(recording.time_zone)
        if has_zone
        else zone_of(table, label, preamble, recording, warn)
    )
    return TimeColumn(columns, "of dates", True, read, zone=zone or UTC)


def _on_day(midnight: float, read: Callable[[str], Stamp], text: str) -> Stamp:
    wall, offset, leap = read(text)
    return Stamp(midnight + wall, offset, leap)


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
