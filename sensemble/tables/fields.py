"""Split a line of a text table into fields, and tell what each holds."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from sensemble.tables.dates import is_time

Decimal = Literal[".", ","]

SPACES = " "
_DECLARED = re.compile(r'"?sep=(.)"?', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_REMARK = re.compile(r"\s#\s.*")
_MOST_BREAKS = 100  # in one field; with more, the opening quote is taken for a stray one
SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
_MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "-nan", "null", "none", *SPREADSHEET_ERRORS}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


@dataclass(frozen=True)
class Lines:
    numbers: list[int]
    texts: list[str]

    @staticmethod
    def of(pairs: Sequence[tuple[int, str]]) -> "Lines":
        return Lines([number for number, _ in pairs], [text for _, text in pairs])

    def __iter__(self) -> Iterator[tuple[int, str]]:
        return zip(self.numbers, self.texts, strict=True)


def _number_pattern(point: str, groups: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{groups} '’]\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{point}]\d*)?|[{point}]\d+)([eE][+-]?\d+)?")


_NUMBER: dict[Decimal, re.Pattern[str]] = {
    ".": _number_pattern(".", ","),
    ",": _number_pattern(",", "."),
}
_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def _normal(field: str) -> str:
    if not field.isascii():
        # Folding leaves superscripts alone, or 10² would become 102.
        field = "".join(c if c.isdigit() else unicodedata.normalize("NFKC", c) for c in field)
    return field.replace("−", "-").strip()


def is_missing(field: str) -> bool:
    return field.strip().lower() in _MISSING


def is_number(field: str) -> bool:
    """Whether the field is a number under either decimal mark."""
    return bool(_marks(field) or _INFINITE.fullmatch(field.strip()))


def is_value(field: str) -> bool:
    return is_number(field) or is_time(field)


def parse_number(field: str, decimal: Decimal) -> float:
    """The field's value, NaN if it is marked as missing. Anything else is a ValueError."""
    if "_" not in field and (decimal == "." or "." not in field):
        try:  # Nearly every field of a long recording takes this short cut.
            return float(field if decimal == "." else field.replace(",", "."))
        except ValueError:
            pass
    text = _normal(field)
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


def _marks(field: str) -> list[Decimal]:
    text = _normal(field)
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]


def proven_decimal(fields: Iterable[str]) -> Decimal | None:
    """The mark shown by the first number that can be read in only one way."""
    return next((marks[0] for field in fields if len(marks := _marks(field)) == 1), None)


def words(label: str) -> list[str]:
    """A column's name in lower-case words: "Time (ms)", "timeMs" and "time_ms" agree."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", label))
    return re.findall(r"[^\W_]+", spaced.casefold())


def is_comment(line: str) -> bool:
    """Whether the line is a remark. "#N/A" and "#7" are fields."""
    text = line.lstrip()
    if text.startswith("#"):
        return not (text[1:2].isdigit() or text.lower().startswith(SPREADSHEET_ERRORS))
    return text.startswith(("//", "% ", "```"))


def split(line: str, separator: str) -> list[str]:
    """The line's fields, trimmed, without the empty ones at its end."""
    if separator == SPACES:
        return [quoted or bare for quoted, bare in _WORD.findall(_REMARK.sub("", line))]
    if '"' in line and len(line) < csv.field_size_limit():
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        fields = line.split(separator)
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def whole_rows(pieces: Iterable[list[str]], separator: str | None) -> Iterator[Lines]:
    """Number the lines, and join those of a row whose quoted field holds line breaks."""
    marks = re.escape(separator or ",;\t|")
    opens = re.compile(rf'(?:^|[{marks}]) *"(?:[^"]|"")*+$')
    closes = re.compile(rf'(?:[^"]|"")*+" *(?:[{marks}]|$)')
    held: list[tuple[int, str]] = []
    count = 0
    for piece in pieces:
        numbers = range(count + 1, count + 1 + len(piece))
        count += len(piece)
        if not held and '"' not in "".join(piece):
            yield Lines([*numbers], piece)
            continue
        whole = []
        for number, line in zip(numbers, piece, strict=True):
            odd = line.count('"') % 2
            if not held and not odd:
                whole.append((number, line))
            elif held and closes.match(line):
                held = [(held[0][0], " ".join([*(text for _, text in held), line]))]
                if odd:  # Otherwise the line goes on to open another field.
                    whole.append(held.pop())
            elif held and not odd and len(held) < _MOST_BREAKS:
                held.append((number, line))
            else:
                whole += held
                held = [(number, line)]
                if not odd or is_comment(line) or not opens.search(line):
                    whole.append(held.pop())
        yield Lines.of(whole)
    yield Lines.of(held)


def find_separator(lines: Sequence[str], decimal: Decimal | None) -> str:
    """The separator of a table that begins with these lines, none blank or a comment."""
    if declared := _DECLARED.fullmatch(lines[0].strip("\n ")):
        return declared[1]
    body = lines[len(lines) // 2 :]  # A title may contain anything.
    bare = [re.sub(r'"[^"]*"', "x", line) for line in body]
    common = [mark for mark in ";\t|," if 2 * sum(mark in line for line in bare) >= len(bare)]
    # A semicolon inside a column of remarks sets no number free.
    freeing = [mark for mark in common if any(map(is_value, split(body[0], mark)))]
    separator = (freeing or common or [SPACES])[0]
    if separator == "," and _commas_are_decimal(bare, decimal):
        return SPACES
    return SPACES if separator == "\t" and _tabs_align(bare) else separator


def _commas_are_decimal(lines: Sequence[str], decimal: Decimal | None) -> bool:
    """As in "7 21,5 23". A lone "21,5" is two fields unless the user says otherwise."""
    if is_time(lines[0].partition(",")[0]):  # The spaces are within a date.
        return False
    rows = [line.split() for line in lines]
    if decimal != "," and any(len(row) < 2 for row in rows):
        return False
    fields = [field for row in rows for field in row if "," in field]
    return all(is_number(field) and field.strip(",") == field for field in fields)


def _tabs_align(lines: Sequence[str]) -> bool:
    """Whether tabs and spaces were mixed to line the columns up."""
    by_tabs = {line.count("\t") for line in lines}
    return len(by_tabs) > 1 and len({len(line.split()) for line in lines}) == 1
