"""Dates and times of day, as text."""

import re
from datetime import UTC, datetime

_CLOCK = re.compile(r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[T ]+(\d\d?))?")


def parse_moment(text: str) -> datetime:
    """An ISO 8601 date and time, or a near form that also has the year first."""
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        pass
    if found := _YEAR_FIRST.match(text):
        year, month, day, hour = (int(part or 0) for part in found.groups())
        rest = text[found.end() :].upper().replace("UTC", "Z").replace(" ", "")
        try:
            return datetime.fromisoformat(f"{year}-{month:02}-{day:02}T{hour:02}{rest}")
        except ValueError:
            pass
    raise ValueError(f"{text[:40]!r} is not an ISO 8601 time; write it like 2024-03-01T10:00:00Z")


def unix_time(moment: datetime) -> float:
    """A time without a zone is UTC, so that no result depends on the machine's own zone."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def is_clock(text: str) -> bool:
    return _CLOCK.fullmatch(text) is not None


def parse_clock(text: str) -> float:
    """Seconds since midnight."""
    if not (found := _CLOCK.fullmatch(text)):
        raise ValueError(f"{text[:40]!r} is not a time of day; write it like 10:00:00.25")
    return 3600 * int(found[1]) + 60 * int(found[2]) + float((found[3] or "0").replace(",", "."))
