"""Dates, times of day and time zones, as people and instruments write them."""

import re
from bisect import bisect_right
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from importlib.resources import files
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from sensemble.errors import InputError

Order = Literal["ymd", "dmy", "mdy"]

DAY, WEEK = 86_400, 604_800
_EPOCH = datetime(1970, 1, 1)
# English, then German, French, Spanish, Italian, Portuguese and Dutch where they differ.
_MONTHS = (
    "jan jän ene gen|feb fév fev|mar mär mrz mrt maa|apr avr abr|may mai mag mei|jun juin giu|"
    "jul juil lug|aug aoû ago|sep set|oct okt ott out|nov|dec dez déc dic"
)
_MONTH = {name: i for i, names in enumerate(_MONTHS.split("|"), 1) for name in names.split()}
# CST and IST are missing because each names several zones.
_HOURS_EAST = {
    "HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CDT": -5,
    "EST": -5, "EDT": -4, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2,
    "MESZ": 2, "EET": 2, "SAST": 2, "EEST": 3, "MSK": 3, "AWST": 8, "HKT": 8, "SGT": 8, "JST": 9,
    "KST": 9, "ACST": 9.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13,
}  # fmt: skip
ZONE_LETTERS = tuple(_HOURS_EAST)
_ATOMIC = {"TAI": 10, "GPST": -9}  # seconds ahead of UTC before the first leap second
_OFFSET = (
    r"(?P<sign>[-+−])(?:(?<=[CT].) |(?<=[CT] .) )?"
    r"(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d)|(?P<half>\.5))?(?!\.?\d|[/-])"
)
_ZONE = re.compile(
    rf"(?<![A-Za-z])(?:(?:(?i:UTC|GMT) ?|(?<![^\s(\[])){_OFFSET}|(?i:UTC|GMT)"
    r"|(?P<region>(?:US|[A-Z][a-z]+)/[A-Z][\w/+-]+)"
    rf"|(?P<short>{'|'.join([*_HOURS_EAST, *_ATOMIC])}))(?![A-Za-z])"
)
_CLOCK = re.compile(
    r"(?<!\d)(\d{1,3}):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?(?:\s*([ap])\.?\s?m\b\.?)?", re.IGNORECASE
)
_DAYS = re.compile(r"(?:(\d+) ?(?:d|days?),? ?|(\d+)\.)?")
_MONTH_NAME = rf"(?:{'|'.join(_MONTH)})[^\W\d]{{0,7}}\.?"
_DATE = re.compile(
    rf"""(?<![\d.])(?:
      \d{{1,4}}(?P<mark>[-/.])[ ]?\d\d?(?P=mark)[ ]?\d{{1,4}} | \d{{4}}年\d\d?月\d\d?日
    | \d{{1,4}}(?:st|nd|rd|th)?[-/. ]{{0,2}}{_MONTH_NAME}[-/, ]{{0,2}}\d{{1,4}}
    | {_MONTH_NAME}[-/. ]{{1,2}}\d\d?(?:st|nd|rd|th)?[-/, ]+\d{{2,4}}
    | (?:19|20)\d\d(?:[01]\d[0-3]\d|-[0-3]\d\d)(?=T|\s|$)
    )(?!\d)""",
    re.VERBOSE | re.IGNORECASE,
)
_FILLER = re.compile(
    r"(?:\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|at|um|uhr)\b|[\s,.:_T@\[\]-]|\(.*\))*+",
    re.IGNORECASE,
)
_OTHER_ZONE = re.compile(r"^ ?[A-Z]{1,4}T\b")
_COMPACT = re.compile(r"(\d{8}|\d{4}-\d\d-\d\d)[T_ -]?(\d\d)[-_.]?(\d\d)(?:[-_.]?(\d\d)\.?(\d*))?")
_DOTTED = re.compile(r"(?<=\d )(\d\d?)[.h](\d\d)[.m](\d\d)s?(?=$| |[.,]\d)")
_HOUR_ALONE = re.compile(r"(?<=\d{4}-\d\d-\d\d[T ])(\d\d)(?=Z?$)")


class Stamp(NamedTuple):
    """A time as written."""

    wall: float  # seconds since 1970 began, on the writer's clock
    offset: float | None = None  # how far that clock is ahead of UTC, if the text says
    leap: bool = False  # within a leap second, which Unix time has no room for

    def unix(self, zone: tzinfo | None) -> float:
        """A time without any zone is UTC, so that no result depends on the machine's own."""
        offset = offset_at(self.wall, zone or UTC) if self.offset is None else self.offset
        return self.wall - offset


@cache
def _leaps() -> list[datetime]:
    """The midnight that ended each leap second."""
    text = files("tzdata").joinpath("zoneinfo/leapseconds").read_text("utf-8")
    found = re.findall(r"(?m)^Leap\s+(\d+)\s+(Jun|Dec)", text)
    return [datetime(int(y), 7, 1) if m == "Jun" else datetime(int(y) + 1, 1, 1) for y, m in found]


class _AtomicTime(tzinfo):
    """A clock that takes no leap seconds, and so gains on UTC at each."""

    def __init__(self, name: str) -> None:
        self._name = name

    def utcoffset(self, moment: datetime | None, /) -> timedelta:
        leaps = bisect_right(_leaps(), moment.replace(tzinfo=None) if moment else datetime.max)
        return timedelta(seconds=_ATOMIC[self._name] + leaps)

    def dst(self, moment: datetime | None, /) -> timedelta:
        return timedelta()

    def tzname(self, moment: datetime | None, /) -> str:
        return self._name


_ATOMIC_ZONES = {name: _AtomicTime(name) for name in _ATOMIC}


def stamp_of(moment: datetime) -> Stamp:
    if (offset := moment.utcoffset()) is None:
        return Stamp((moment - _EPOCH).total_seconds())
    return Stamp(moment.timestamp() + offset.total_seconds(), offset.total_seconds())


def unix_time(moment: datetime, zone: str | None = None) -> float:
    """`zone` is that of a moment that has none."""
    return stamp_of(moment).unix(find_zone(zone))


def offset_at(wall: float, zone: tzinfo, fold: int = 0) -> float:
    """In the hour that a change of the clocks repeats, fold 1 is the second time."""
    wall = min(max(wall, -5e10), 2e11)  # A stray date may be outside the calendar.
    moment = (_EPOCH + timedelta(seconds=wall)).replace(fold=fold)
    return (zone.utcoffset(moment) or timedelta()).total_seconds()


def find_zone(name: str | None) -> tzinfo | None:
    """The zone that the key `time_zone` names."""
    if name is None:
        return None
    if _ZONE.fullmatch(name.strip()) and (zone := zone_in(name)):
        return zone
    if zone := _region(name.strip()):
        return zone
    raise InputError(
        f'time_zone: {name!r} is not a known zone; write it like "Europe/Berlin" or "UTC-07:00"'
    )


def zone_in(text: str) -> tzinfo | None:
    """The zone that a text names, unless it names several. A region outranks an offset."""
    found = list(_ZONE.finditer(text))
    regions = {zone for each in found if each["region"] and (zone := _region(each["region"]))}
    zones = regions or {_fixed(each) for each in found if not each["region"]}
    return zones.pop() if len(zones) == 1 else None


def _region(name: str) -> tzinfo | None:
    with suppress(ZoneInfoNotFoundError, ValueError, OSError):
        return ZoneInfo(name)
    return None


def _fixed(found: re.Match[str]) -> tzinfo:
    if found["short"] in _ATOMIC:
        return _ATOMIC_ZONES[found["short"]]
    if not found["sign"]:
        return timezone(timedelta(hours=_HOURS_EAST.get(found["short"], 0)))
    minutes = 60 * int(found["hours"]) + (30 if found["half"] else int(found["minutes"] or 0))
    return timezone(timedelta(minutes=minutes if found["sign"] == "+" else -minutes))


def is_time(text: str) -> bool:
    """Whether the text is a date, a time of day or both, in any order of day and month."""
    if len(text) > 80:
        return False
    before, clock, after = _around_clock(text.strip())
    if clock and _DAYS.fullmatch(before) and not _without_zone(after).strip():
        return True
    return _date_in(before, after) is not None and not text.strip().replace(".", "", 1).isdigit()


def has_date(text: str) -> bool:
    before, _, after = _around_clock(text)
    return _date_in(before, after) is not None


def has_clock(text: str) -> bool:
    return _around_clock(text)[1] is not None


def _around_clock(text: str) -> tuple[str, re.Match[str] | None, str]:
    if compact := _COMPACT.match(text):
        day, hour, minute, second, part = compact.groups()
        text = f"{day} {hour}:{minute}:{second or 0}.{part or 0}{text[compact.end() :]}"
    elif ":" not in text:
        text = _HOUR_ALONE.sub(r"\1:00", _DOTTED.sub(r"\1:\2:\3", text))
    if clock := _CLOCK.search(text):
        return text[: clock.start()], clock, text[clock.end() :]
    return text, None, ""


def _without_zone(text: str) -> str:
    return _OTHER_ZONE.sub("", _ZONE.sub("", text))


def _date_in(before: str, after: str) -> str | None:
    """The date that stands around a time of day, if nothing else of note does."""
    rest = f"{before} {_without_zone(after)}"
    found = _DATE.search(rest)
    return found[0] if found and _FILLER.fullmatch(rest.replace(found[0], " ")) else None


def read_date(text: str, order: Order = "ymd") -> Stamp:
    """A date, with or without a time of day. Anything else is a ValueError.

    `order` matters only where neither a month's name nor a year of four digits comes to settle it.
    """
    if text[4:5] == "-" and text[13:14] == ":":
        with suppress(ValueError):  # Nearly every row of a long recording takes this short cut.
            return stamp_of(datetime.fromisoformat(text))
    before, clock, after = _around_clock(text)
    midnight, zone = _read_day(before, after, order)
    seconds = _seconds(clock) if clock else 0.0
    if midnight is None or not seconds <= DAY + 1:
        raise ValueError(f"{text[:40]!r} is not a date and time")
    wall = midnight + seconds
    leap = clock is not None and clock.group(2, 3) == ("59", "60")
    return Stamp(wall, None if zone is None else offset_at(wall, zone), leap)


def read_clock(text: str, *, minutes_first: bool = False) -> Stamp:
    """A time of day, or a duration in hours, minutes and seconds. Else a ValueError."""
    if (clock := _CLOCK.fullmatch(text)) and clock[3] != "60":  # the usual case, and quick
        return Stamp(_seconds(clock, minutes_first))
    before, clock, after = _around_clock(text)
    days = _DAYS.fullmatch(before)
    if not clock or not days or (after and _without_zone(after).strip()):
        raise ValueError(f"{text[:40]!r} is not a time of day")
    seconds = DAY * int(days[1] or days[2] or 0) + _seconds(clock, minutes_first)
    return Stamp(seconds, leap=clock.group(2, 3) == ("59", "60"))


def _seconds(clock: re.Match[str], minutes_first: bool = False) -> float:
    hour, minute, second, part, half = clock.groups()
    if minutes_first:  # A third number is then the fraction, as on a stopwatch.
        hour, minute, second, part = "0", hour, minute, part or second
    elif int(minute) > 59 or (half and int(hour) > 12):
        raise ValueError(f"{clock[0]!r} is not a time of day")
    if int(second or 0) > 60:
        raise ValueError(f"{clock[0]!r} is not a time of day")
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    return 3600 * hours + 60 * int(minute) + float(f"{second or 0}.{part or 0}")


@lru_cache(maxsize=64)
def _read_day(before: str, after: str, order: Order) -> tuple[int | None, tzinfo | None]:
    """The start of the day that is written around a time of day, and its zone."""
    if (text := _date_in(before, after)) is None:
        return None, None
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 1:
        numbers = [text[:4], text[4:6], text[6:]]
    elif name := re.search(_MONTH_NAME, text.lower()):
        month = _MONTH.get(name[0][:4]) or _MONTH[name[0][:3]]
        numbers.insert(1, str(month))
        order = "dmy"
    elif len(numbers) == 2:  # the year, and the day of the year
        day = date(int(numbers[0]), 1, 1) + timedelta(int(numbers[1]) - 1)
        if day.year != int(numbers[0]):
            return None, None
        numbers = day.isoformat().split("-")
    parts = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    if len(parts["y"]) not in (2, 4):
        return None, None
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < 69 else 1900  # as POSIX has it
    try:
        days = (date(year, int(parts["m"]), int(parts["d"])) - _EPOCH.date()).days
    except ValueError:
        return None, None
    return DAY * days, zone_in(after)
