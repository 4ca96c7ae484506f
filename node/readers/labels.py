"""What the words above a table's data say about time: column names, units and settings."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import tzinfo

from sensemble.tables.dates import DAY, Order, Stamp, read_date, zone_in
from sensemble.tables.fields import is_number, parse_number, split, words
from sensemble.tables.table import TextTable

_SPELLINGS = {
    1e-12: "ps psec picosecond",
    1e-9: "ns nsec nano nanosec nanosecond",
    1e-6: "us μs usec μsec micro microsec microsecond mikrosekunden мкс 微秒",
    1e-3: "ms msec msek milli millisec millisecond millisekunden milliseconde мс 毫秒",
    1e-2: "cs centisecond",
    1.0: "s sec sek second seconde seconden secondi sekunde sekunden seg segundo с сек 秒",
    60.0: "min mn minute minuten minuti minuto мин 分 分钟",
    3600.0: "h hr hour std stunde stunden heure hora ore ч 小时",
    86_400.0: "d day tag tage jour dia día mjd jd 天",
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
# Words that may follow "time", or stand in brackets, and are no unit.
_NO_UNIT = _TIME | {
    *("stamp", "stamps", "rel", "relative", "abs", "absolute", "local", "gmt", "posix", "offset"),
    *("since", "from", "after", "start", "trigger", "boot", "midnight", "value", "values", "axis"),
    *("of", "in", "the", "ch", "channel", "sensor", "device", "host", "pc", "gps", "system"),
    *("t", "x", "y", "z", "a", "b", "c", "raw", "corrected", "total", "passed", "plot", "series"),
    *("point", "points", "delta", "sim", "real", "wall", "clock", "run", "measured"),
}
_BRACKETED = re.compile(r"[\[({<]+([^\])}>]*)")
_MULTIPLE = re.compile(r"[x×*]? ?(?:(1)/)?(\d+(?:\.\d+)?(?:e-?\d\d?)?) ?[x×*]? ?([^\W\d]+)\.?")
_HOUR_MINUTE, _SECOND = "(hours?|hr|hh) (minutes?|min|mn|mm)", "(seconds?|sec|ss)"
_PARTS = re.compile(
    rf"(?<!\S)((year|yr|yy|yyyy) (month|mon?|mm) (day|dy|dd) (time|{_HOUR_MINUTE}( {_SECOND})?)"
    rf"|{_HOUR_MINUTE} {_SECOND})(?!\S)"
)
_NUMBER = r"[\s,;:=]+(?:CH\d:)?([-+]?\d[\d.,]*(?:e[-+]?\d+)?)[ \t]*([^\W\d]*)"
_INTERVAL = r"Delta_X|tInc|XInc|X ?increment|Sampl(?:e|ing)[ _](?:Interval|Period)"
_RATE = r"Sampl(?:e|ing)[ _]?(?:Rate|Frequency)"
_HERTZ = {p + u: 1e3**i for i, p in enumerate(["", *"kmg"]) for u in ("", "hz", "sa", "sps")}
_MJD_EPOCH = Stamp(-40_587 * DAY, 0)


def is_time_name(label: str) -> bool:
    return not _TIME.isdisjoint(words(label))


def names_time(label: str) -> bool:
    """Whether the label is, or might be, that of a time column."""
    parts = words(label)
    is_t = parts[:1] in (["t"], ["ts"]) and all(part in _UNITS for part in parts[1:])
    short = " ".join(parts) in ("ms", "sec", "secs", "second", "minutes", "hours", "x value")
    return is_t or short or is_time_name(label)


def date_parts(header: Sequence[str]) -> tuple[int, ...]:
    """The columns of a time that is spread over year, month, day, hour and so on."""
    text = " ".join("_".join(words(name)) or "_" for name in header)
    if not (found := _PARTS.search(text)):
        return ()
    return tuple(range(text.count(" ", 0, found.start()), text.count(" ", 0, found.end()) + 1))


def _tidy(label: str) -> str:
    label = re.sub(
        r"(?i)(milli|micro|nano)[- ](?=sec)", r"\1", unicodedata.normalize("NFKC", label)
    )
    label = re.sub(r"(?i)\btime(?=(ms|us|ns|secs?|mins?|hrs?|hours)\b)", "time ", label)
    return re.sub(r"(?i)of[ _](the[ _])?(day|week)|(?<=since)[ _]\d[^\])]*", "", label)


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
    start: Stamp | None = None  # LabVIEW's date of the first sample
    zone: tzinfo | None = None
    first_column: int = 0  # Tektronix writes its settings beside the data.
    counts_rows: bool = False  # Rigol's first column


def read_preamble(table: TextTable) -> Preamble:
    if table.sample[0].field(0) == "Record Length":
        return Preamble(first_column=3)
    counts_rows = table.units[:1] == ("Sequence",)
    lines = list(table.preamble)
    if counts_rows:  # The settings stand below their names.
        below = dict(zip(table.header, table.units, strict=True))
        lines += [f"tInc={below.get('Increment')}", f"t0={below.get('Start')}"]
    text = "\n".join(lines)
    interval = _setting(table, text, _INTERVAL, _UNITS | {"": 1.0})
    rate = float(f"{1 / interval:.12g}") if interval else _setting(table, text, _RATE, _HERTZ)
    first_time = _setting(table, text, "X0|t0|XOrg", _UNITS | {"": 1.0}) or 0.0
    zones = [
        zone for line in lines if re.search("(?i)time[ _]?zone", line) and (zone := zone_in(line))
    ]
    start = None
    if table.header[:1] == ("X_Value",):
        stated = {row[0]: row[1] for line in lines if len(row := split(line, table.separator)) > 1}
        with suppress(ValueError):
            start = read_date(f"{stated.get('Date')} {stated.get('Time')}")
    return Preamble(rate, first_time, start, zones[0] if zones else None, 0, counts_rows)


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
