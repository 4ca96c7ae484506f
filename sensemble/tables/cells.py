"""What one cell of a text table holds: a number, a time, or a mark for a missing value."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Literal

Decimal = Literal[".", ","]

SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
_MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "-nan", "null", "none", *SPREADSHEET_ERRORS}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_REST = r"[\w :.+-]*(,\d+[\w:+-]*)?"
_TIME = re.compile(rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}([T ]{_REST})?|(\d\d?:\d\d|\d{{8}}T){_REST}")


def _number_pattern(point: str, groups: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{groups} '’]\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{point}]\d*)?|[{point}]\d+)([eE][+-]?\d+)?")


_NUMBER: dict[Decimal, re.Pattern[str]] = {
    ".": _number_pattern(".", ","),
    ",": _number_pattern(",", "."),
}
_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def _normal(cell: str) -> str:
    if not cell.isascii():
        # Folding leaves superscripts alone, or 10² would become 102.
        cell = "".join(c if c.isdigit() else unicodedata.normalize("NFKC", c) for c in cell)
    return cell.replace("−", "-").strip()


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_time(cell: str) -> bool:
    """Whether the cell has the shape of a date or a time of day."""
    return _TIME.fullmatch(cell.strip()) is not None


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return bool(_marks(cell) or _INFINITE.fullmatch(cell.strip()))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_time(cell)


def parse_number(cell: str, decimal: Decimal) -> float:
    """The cell's value, NaN if it is marked as missing. Anything else is a ValueError."""
    if "_" not in cell and (decimal == "." or "." not in cell):
        try:  # Nearly every cell of a long recording takes this short cut.
            return float(cell if decimal == "." else cell.replace(",", "."))
        except ValueError:
            pass
    text = _normal(cell)
    if _NUMBER[decimal].fullmatch(text):
        return float(text.translate(_PLAIN[decimal]))
    if is_missing(text):
        return math.nan
    if marks := _marks(text):
        raise ValueError(
            f"{text!r} does not have {decimal!r} as its decimal mark; "
            f'use one mark throughout, or set decimal = "{marks[0]}"'
        )
    raise ValueError(f"{text[:40]!r} is not a number; write it like -12{decimal}5, with no unit")


def _marks(cell: str) -> list[Decimal]:
    text = _normal(cell)
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]


def proven_decimal(cells: Iterable[str]) -> Decimal | None:
    """The mark shown by the first number that can be read in only one way."""
    return next((marks[0] for cell in cells if len(marks := _marks(cell)) == 1), None)


def words(label: str) -> list[str]:
    """A column's name in lower-case words: "Time (ms)", "timeMs" and "time_ms" agree."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", label))
    return re.findall(r"[^\W_]+", spaced.casefold())
