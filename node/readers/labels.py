"""What the words above a table's data say about time: column names, units and settings."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import tzinfo

from sensemble.tables.dates import DAY, Order, Stamp, has_clock, read_date, zone_in
from sensemble.tables.fields import is_number, parse_number, split, words
from sensemble.tables.table import TextTable

_SPELLINGS = {
    1e-12: "ps psec picosecond",
    1e-9: "ns nsec nano nanosec nanosecond",
    1e-6: "us μs usec μsec micro microsec microsecond mikrosekunden мкс 微秒",
    1e-3: "ms msec msek itow milli millisec millisecond millisekunden milliseconde мс 毫秒",
    1e-2: "cs centisecond",
    1.0: "s sec sek second seconde seconden secondi sekunde sekunden seg segundo с сек 秒",
    60.0: "min mn minute minuten minuti minuto мин 分 分钟",
    3600.0: "h hr hour std stunde stunden heure hora ore ч 小时",
    86_400.0: "d day tag tage jour dia día doy mjd jd 天",
    604_800.0: "wk week",
}
_UNITS = {
    name + plural: unit
    for unit, names in _SPELLINGS.items()
    for name in names.split()
    for plural in ("", "s" * (len(name) > 1))
}
_TIME = {"time", "times", "timestamp", "datetime", "date", "epoch", "unix", "elapsed", "utc"}
_TIME |= {"zeit", "temps", "tiempo", "tempo", "tijd", "seconds", "millis", "micros", "mjd"}
_TIME |= {"gpst", "filetime", "gpstime"}
# Words that may follow "time", or stand in brackets, and are no unit.
_NO_UNIT = _TIME | {
    *("stamp", "stamps", "rel", "relative", "abs", "absolute", "local", "gmt", "posix", "offset"),
    *("since", "from", "after", "start", "trigger", "boot", "midnight", "value", "values", "axis"),
    *("of", "in", "the", "ch", "channel", "sensor", "device", "host", "pc", "gps", "system"),
    *("t", "x", "y", "z", "a", "b", "c", "raw", "corrected", "total", "passed", "plot", "series"),
    *("point", "points", "delta", "sim", "real", "wall", "clock", "run", "measured"),
}
_OF_WEEK = re.compile(r"((gps ?)?(i?tow|sow)|gps ?sec(ond)?s?)( m?s| sec)?")
_BRACKETED = re.compile(r"[\[({<]+([^\])}>]*)")
_MULTIPLE = re.compile(r"[x×*]? ?(?:(1)/)?(\d+(?:\.\d+)?(?:e-?\d\d?)?) ?[x×*]? ?([^\W\d]+)\.?")
# A letter for each column of a time that is spread over several.
_PART_NAMES = {
    "Y": "year yr yy yyyy", "m": "month mon mo mm", "d": "day dy dd", "D": "date",
    "j": "doy day_of_year jday yday julian_day", "T": "time", "h": "hhmm hour_minute",
    "H": "hour hours hr hh", "M": "minute minutes min mn", "S": "second seconds sec ss",
}  # fmt: skip
_PART = {name: letter for letter, names in _PART_NAMES.items() for name in names.split()}
_PARTS = re.compile(r"(?P<day>Ymd|dmY|mdY|Y[jd]|D(?=H))(T|hS?|H([Mm]S?)?)|H[Mm]S")
_TIME_UNIT = re.compile(
    r"(?im)(?:^\W*(?:time(?:stamp)?|horizontal|x(?:.?axis)?)[ _-]?units?[^\w\n]+"
    r"|\btime(?:stamp)?[ _]?units? ?[:=] ?)([^\n,;\t\"]+)"
    rf"|\btime(?:stamp)?s? (?:is |are )?in ({'|'.join(u for u in _UNITS if len(u) > 1)})\b"
)
# The first that fits a label is meant.
_ZONE_NAMES = {
    "australian eastern standard": "AEST", "australian eastern daylight": "AEDT",
    "australian central standard": "ACST", "australian western standard": "AWST",
    "central european summer": "CEST", "central european standard": "CET",
    "central european": "Europe/Berlin", "eastern european summer": "EEST",
    "eastern european": "Europe/Athens", "british summer": "BST", "greenwich mean": "UTC",
    "universal": "UTC", "japan standard": "JST", "korea standard": "KST",
    "china standard": "UTC+8", "india standard": "UTC+5:30", "indian standard": "UTC+5:30",
    "eastern standard": "EST", "eastern daylight": "EDT", "eastern": "America/New_York",
    "central standard": "UTC-6", "central daylight": "CDT", "central": "America/Chicago",
    "mountain standard": "MST", "mountain daylight": "MDT", "mountain": "America/Denver",
    "pacific standard": "PST", "pacific daylight": "PDT", "pacific": "America/Los_Angeles",
}  # fmt: skip
_US_ZONES = {name[0]: name for name in ("eastern", "central", "mountain", "pacific")}
_NUMBER = r"[\s,;:=]+(?:CH\d:)?([-+]?\d[\d.,]*(?:e[-+]?\d+)?)[ \t]*([^\W\d]*)"
_INTERVAL = r"Delta_X|tInc|XInc|X ?increment|Sampl(?:e|ing)[ _](?:Interval|Period)"
_RATE = r"Sampl(?:e|ing)[ _]?(?:Rate|Frequency)(?:_hz)?"
_START = re.compile(r"(?im)^\W*start[ _]?(?:date[ _/]?time|date|time) ?(\(.*?\))?\W+(.*)")
_HERTZ = {p + u: 1e3**i for i, p in enumerate(["", *"kmg"]) for u in ("", "hz", "sa", "sps")}
_MJD_EPOCH = Stamp(-40_587 * DAY, 0)


def is_time_name(label: str) -> bool:
    return not _TIME.isdisjoint(parts := words(label)) or bool(_OF_WEEK.fullmatch(" ".join(parts)))


def names_time(label: str) -> bool:
    """Whether the label is, or might be, that of a time column."""
    parts = words(label)
    is_t = parts[:1] in (["t"], ["ts"]) and all(part in _UNITS for part in parts[1:])
    short = " ".join(parts) in ("ms", "sec", "secs", "second", "minutes", "hours", "x value")
    return is_t or short or is_time_name(label)


def date_parts(header: Sequence[str]) -> dict[int, str]:
    """The columns of a time spread over year, day, hour and so on, each with its letter."""
    letters = "".join(_PART.get("_".join(words(name)).removesuffix("_rtm"), "_") for name in header)
    found = _PARTS.search(letters) or re.search("(?P<day>Ymd)", letters)
    if not found or (found["day"] == "Yd" and "month" in words(" ".join(header))):
        return {}
    first, days = found.start(), len(found["day"] or "")
    day = sorted(range(first, first + days), key=lambda column: "YmdjD".index(letters[column]))
    return {column: letters[column] for column in [*day, *range(first + days, found.end())]}


def stated_zone(label: str) -> tzinfo | None:
    """As in "Time (UTC+2)", "datetime_jst" or "Time (Eastern Daylight Time)"."""
    plain = " ".join(words(label))
    named = (
        zone
        for name, zone in _ZONE_NAMES.items()
        if f"{name} time" in plain and ("australia" in name) == ("australia" in plain)
    )
    if seasons := re.search(r"\b([ecmp])st \1dt\b", plain):  # "CST/CDT" follows daylight saving.
        return zone_in(_ZONE_NAMES[_US_ZONES[seasons[1]]])
    capitals = re.sub(r"\b(z|wet|west)\b", "", plain).upper()
    return zone_in(label) or zone_in(next(named, capitals))


def _tidy(label: str) -> str:
    label = re.sub(
        r"(?i)(milli|micro|nano)[- ](?=sec)", r"\1", unicodedata.normalize("NFKC", label)
    )
    label = re.sub(r"(?i)\btime(?=(ms|us|ns|secs?|mins?|hrs?|hours)\b)", "time ", label)
    label = re.sub(r"(?<![\w(\[.])\d*\.\d+ ?[a-zμ]+(?=\W*$)", r"(\g<0>)", label)  # "t, 0.1 s"
    return re.sub(r"(?i)of[ _](the[ _])?(day|week)|since[ _]\d[^\])]*", "", label)


def stated_unit(label: str, rate: float | None = None) -> float | None:
    """The seconds in a label's unit. Brackets outrank the rest, and may hold a multiple."""
    label = _tidy(label)
    for part in reversed(_BRACKETED.findall(label)):
        if (found := _MULTIPLE.fullmatch(part.strip().casefold())) and found[3] in _UNITS:
            count = float(found[2])
            return _UNITS[found[3]] * (1 / count if found[1] else count) if count else None
        units = {_UNITS[word] for word in words(part) if word in _UNITS}
        if units:  # "?s" has lost its µ, "min.sec" is no decimal, and tenths of a second are none.
            plain = len(units) == 1 and not re.search(r"[?\ufffd\d]|ths\b|half|per ", part)
            return units.pop() if plain else None
        if rate and words(part) in (["sample"], ["samples"]):
            return 1 / rate
    return next((_UNITS[word] for word in reversed(words(label)) if word in _UNITS), None)


def unknown_unit(label: str) -> str:
    """What stands where a unit would, in a label for which `stated_unit` finds none."""
    parts = words(_tidy(label))
    named = [i for i, word in enumerate(parts) if word in _TIME or (i, word) == (0, "t")]
    rest = words(" ".join(_BRACKETED.findall(label))) + (parts[named[0] :] if named else [])
    rest += [word for word in parts if word in ("ticks", "jiffies", "cycles", "months", "years")]
    unknown = [word for word in rest if word.rstrip("0123456789") not in {"", *_NO_UNIT}]
    return " ".join(dict.fromkeys(unknown))


def stated_epoch(label: str) -> Stamp | None:
    """As in "hours since 2024-03-01 00:00"."""
    if found := re.search(r"(?i)since[ _](\d[^\])]*)", label):
        with suppress(ValueError):
            return read_date(found[1].strip() + "-01-01" * (len(found[1].strip()) == 4))
    return _MJD_EPOCH if "mjd" in words(label) else None


def stated_order(label: str) -> Order | None:
    """As in "Date (dd/mm/yyyy)", "%m/%d/%y" or "TT.MM.JJJJ"."""
    orders: dict[Order, str] = {"dmy": "[dtj]+_m+_[yja]+", "mdy": "m+_d+_y+", "ymd": "y+_m+_d+"}
    for order, letters in orders.items():
        pattern = letters.replace("_", "[-/. ]?")
        if re.search(rf"(?<![a-z]){pattern}(?![a-z])", label.lower().replace("%", "")):
            return order
    return None


@dataclass(frozen=True)
class Preamble:
    """The settings that an instrument writes above its table."""

    rate: float | None = None
    first_time: float = 0.0  # of the first sample, from the trigger
    starts: tuple[Stamp, ...] = ()  # what its start may mean; two if day and month can be swapped
    first_column: int = 0  # Tektronix writes its settings beside the data.
    counts_rows: bool = False  # Rigol's first column
    time_unit: str = ""  # as written
    zone_line: str = ""


def read_preamble(table: TextTable) -> Preamble:
    if table.sample[0].field(0) == "Record Length":
        return Preamble(first_column=3)
    counts_rows = table.units[:1] == ("Sequence",)
    lines = list(table.preamble)
    if counts_rows:  # The settings stand below their names.
        below = dict(zip(table.header, table.units, strict=True))
        lines += [f"tInc={below.get('Increment')}", f"t0={below.get('Start')}"]
    text = "\n".join(lines)
    # Beside a Z, the X is an accelerometer's axis.
    timing = re.sub(r"(?im)^\W*x.*", "", text) if re.search(r"(?i)\bz.{0,6}unit", text) else text
    unit = (found[1] or found[2]).strip() if (found := _TIME_UNIT.search(timing)) else ""
    units = _UNITS | {"": stated_unit(f"({unit})") or 1.0}
    interval = _setting(table, text, _INTERVAL, units)
    rate = float(f"{1 / interval:.12g}") if interval else _setting(table, text, _RATE, _HERTZ)
    first_time = _setting(table, text, "X0|t0|XOrg", units) or 0.0
    zones = [line for line in lines if re.search("(?i)time[ _]?zone|times(tamps)? (are|in) ", line)]
    zone_line = max(zones, key=lambda line: stated_zone(line) is not None, default="")
    start = " ".join(f"{value} {zone}" for zone, value in _START.findall(text)).replace('"', "")
    if is_labview(table):
        stated = {row[0]: row[1] for line in lines if len(row := split(line, table.separator)) > 1}
        start = f"{stated.get('Date')} {stated.get('Time')}"
    starts = _readings(start.replace(";", " ").strip(), stated_order(text))
    return Preamble(rate, first_time, starts, 0, counts_rows, unit, zone_line)


def is_labview(table: TextTable) -> bool:
    return table.header[:1] == ("X_Value",)


def _readings(start: str, stated: Order | None) -> tuple[Stamp, ...]:
    stamps = set()
    orders: list[Order] = [stated] if stated else ["dmy", "mdy"]
    for order in orders:
        with suppress(ValueError):
            stamps.add(read_date(start, order))
    return tuple(stamps) if has_clock(start) else ()


def _setting(table: TextTable, text: str, key: str, units: dict[str, float]) -> float | None:
    """A number after its key, with its unit in brackets between them, or after it."""
    found = re.search(rf"(?i)(?<![a-z])(?:{key})(?: ?[\[(](\w+)[^\])]*[\])])?{_NUMBER}", text)
    if not found:
        return None
    number = found[2].rstrip(",") if table.separator != "," else found[2].split(",")[0]
    unit = units.get(unicodedata.normalize("NFKC", found[1] or found[3]).casefold())
    # "1,000 Hz" is not 1 Hz, however the columns are separated.
    if unit is None or not is_number(number) or re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", found[2]):
        return None
    return unit * parse_number(number, "," if "," in number and "." not in number else ".")
