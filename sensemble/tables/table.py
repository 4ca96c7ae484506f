"""Find the table in a text file: its names, its first row of data and its decimal mark."""

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

from sensemble.errors import InputError
from sensemble.tables.dates import is_time
from sensemble.tables.fields import (
    SPACES,
    Decimal,
    Lines,
    find_separator,
    is_comment,
    is_missing,
    is_number,
    is_value,
    parse_number,
    proven_decimal,
    split,
    whole_rows,
)
from sensemble.tables.text import Warn, read_lines

IsHeader = Callable[[Sequence[str]], bool]

_SAMPLE_LINES = 400
_SAMPLE_CHARACTERS = 100_000
_BATCH_LINES = 1 << 15
_BATCH_CHARACTERS = 1 << 22
_UNIT = re.compile(
    r"|-|%|[\[(].*[\])]|[mµμunkc]?(s|sec|V|m|g|Pa|Hz)|m/s.?|°.|counts?|seconds|dBm?|mins?|hrs?"
)
# How the row of names and the next begin for LabVIEW, Campbell's TOA5, oscilloscopes,
# Graphtec's loggers and the USGS.
_KNOWN_NAMES = re.compile(
    r"X_Value\n.*|(TIME|TM)STAMP\nTS|RECORD\nRN|(X|x-axis|Source)\n(Sequence|[Ss]econd)"
    r"|Number\nNO\.|agency_cd\n\d+s"
)


class Row(NamedTuple):
    line: int
    fields: list[str]

    def field(self, column: int) -> str:
        return self.fields[column] if column < len(self.fields) else ""


@dataclass(frozen=True)
class TextTable:
    path: Path
    encoding: str | None
    separator: str
    decimal: Decimal
    width: int
    header: tuple[str, ...]  # empty, or one name for each column
    units: tuple[str, ...]  # likewise, from a row below the header
    preamble: tuple[str, ...]  # the lines above the data
    sample: tuple[Row, ...]  # the first rows of data, at least one

    def batches(self, warn: Warn | None = None) -> Generator[Lines, None, None]:
        """Every line from the first row of data on, in constant memory."""
        first = self.sample[0].line
        with closing(read_lines(self.path, encoding=self.encoding, warn=warn)) as pieces:
            batch, size = Lines([], []), 0
            for lines in whole_rows(pieces, self.separator):
                above = bisect_left(lines.numbers, first)
                batch.numbers.extend(lines.numbers[above:])
                batch.texts.extend(lines.texts[above:])
                size += len("".join(lines.texts))
                if len(batch.texts) >= _BATCH_LINES or (batch.texts and size >= _BATCH_CHARACTERS):
                    yield batch
                    batch, size = Lines([], []), 0
            if batch.texts:
                yield batch

    def rows(self, warn: Warn | None = None) -> Iterator[Row]:
        return chain.from_iterable(map(self.rows_in, self.batches(warn)))

    def rows_in(self, lines: Lines) -> Iterator[Row]:
        return _rows(lines, self.separator)

    def first_fields(self, column: int) -> list[str]:
        """What the column holds in the first rows, where it is not missing."""
        return [field for row in self.sample if not is_missing(field := row.field(column))]

    def number(self, row: Row, column: int) -> float:
        """The value of a field; NaN if it is missing."""
        try:
            return parse_number(row.field(column), self.decimal)
        except ValueError as error:
            raise self.error(row.line, str(error), column) from None

    def error(self, line: int, problem: str, column: int | None = None) -> InputError:
        place = f"{self.path}, line {line}"
        if column is not None:
            named = self.header and self.header[column]
            place += f", column {self.header[column]!r}" if named else f", column {column + 1}"
        return InputError(f"{place}: {problem}")

    def check_width(self, row: Row) -> None:
        """Refuse a row whose fields may have slipped into the wrong columns."""
        if len(row.fields) > self.width:
            raise self.error(
                row.line,
                f"the row has {len(row.fields)} fields but the table has {self.width} columns; "
                "put quotes around a field that contains the separator",
            )


def open_table(
    path: Path, is_header: IsHeader, *, encoding: str | None = None, decimal: Decimal | None = None
) -> TextTable:
    """Lay the table out from its first lines. `is_header` knows the usual column names."""
    head = _head(path, encoding)
    content = [line for _, line in head if not is_comment(line)]
    separator = find_separator(content, decimal) if content else SPACES
    rows = list(_rows(head, separator))
    if not rows:
        raise InputError(f"{path}: the file is empty")
    width = Counter(len(row.fields) for row in rows[len(rows) // 2 :]).most_common(1)[0][0]
    first, names = _divide(rows, width, is_header)
    if not (data := rows[first:]):
        raise InputError(f"{path}: there are no rows of data below the header")
    preamble = {number: line for number, line in head if number < data[0].line}
    if names is None:
        above = preamble.get(data[0].line - 1, "")
        if above.startswith("#yr "):  # A buoy's units, below its names.
            above = preamble.get(data[0].line - 2, "")
        header = _loose_header(above, data[0], separator, width, is_header)
    else:
        header = rows[names].fields
        header = header[header[0] == ";Headers" :]  # Gulf Coast's loggers label the row.
    units = rows[names + 1].fields if names is not None and names + 1 < first else []
    width = max(width, len(header)) if header else max(len(row.fields) for row in data)
    mark = decimal or _decimal(path, data, separator)
    labels = _pad(header, width), _pad(units, width)
    return TextTable(
        path, encoding, separator, mark, width, *labels, (*preamble.values(),), (*data,)
    )


def _rows(lines: Lines, separator: str) -> Iterator[Row]:
    for number, line in lines:
        if not is_comment(line) and (fields := split(line, separator)):
            yield Row(number, fields)


def _head(path: Path, encoding: str | None) -> Lines:
    head: list[tuple[int, str]] = []
    size = count = 0
    with closing(read_lines(path, encoding=encoding)) as pieces:
        for number, line in chain.from_iterable(whole_rows(pieces, None)):
            if not line.strip(' \t,;"\xa0'):
                continue
            if not is_comment(line):
                size, count = size + len(line), count + 1
            elif len(head) - count > _SAMPLE_LINES and is_comment(head[-1][1]):
                head.pop()  # Of a long run of comments, only the last can be a header.
            head.append((number, line))
            if count >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and count >= 20):
                break
    return Lines.of(head)


@dataclass(frozen=True)
class _Shape:
    width: int
    valued: Sequence[int]  # the columns of numbers or times

    def has_value(self, row: Row) -> bool:
        return any(is_value(row.field(c)) for c in self.valued)

    def fits(self, row: Row) -> bool:
        if not self.valued:
            return len(row.fields) >= self.width
        fields = [row.field(c) for c in self.valued]
        return self.has_value(row) and all(is_value(each) or is_missing(each) for each in fields)

    def is_note(self, row: Row) -> bool:
        """Whether a row below the header holds units or the like."""
        if not self.valued:
            return all(field[:1] in "[(" for field in row.fields)
        if len(row.fields) > 1 and all(map(_UNIT.fullmatch, row.fields)):
            return True
        fields = [row.field(c) for c in self.valued]
        numeric = all(is_missing(field) or field[:1].isdigit() for field in fields)
        return not numeric and not self.has_value(row)


def _divide(rows: list[Row], width: int, is_header: IsHeader) -> tuple[int, int | None]:
    """Where the data begin, and the row of names. A doubtful row counts as data, to be refused."""
    body = rows[len(rows) // 2 :]
    shape = _Shape(width, [c for c in range(width) if _mostly_values([r.field(c) for r in body])])
    for names, (row, below) in enumerate(pairwise(rows)):
        if _KNOWN_NAMES.fullmatch(f"{row.field(0)}\n{below.field(0)}"):
            data = (
                i for i in range(names + 1, len(rows)) if any(map(is_value, rows[i].fields[:width]))
            )
            return next(data, len(rows)), names
    runs = (i for i in range(len(rows)) if shape.valued and all(map(shape.fits, rows[i : i + 3])))
    settled = next(runs, len(rows))
    # A column's name may be a number, but "Time,12:00" is a detail of the export.
    named = [
        i
        for i, row in enumerate(rows[:settled])
        if len(row.fields) >= width and is_header(row.fields) and not any(map(is_time, row.fields))
    ]
    if named:
        first = named[-1 if shape.valued else 0] + 1
        while first < len(rows) and shape.is_note(rows[first]):
            first += 1
    else:
        first = _first_of_data(rows, settled, shape)
    return first, _row_of_names(rows[:first], width, is_header)


def _first_of_data(rows: list[Row], settled: int, shape: _Shape) -> int:
    """With no known header, go up from the regular rows as long as a row could be data."""
    if settled == len(rows):
        settled = next((i for i, row in enumerate(rows) if shape.fits(row)), 0)
    seen = Counter(field for row in rows for field in set(row.fields) if field)
    for first in range(settled, 0, -1):
        row = rows[first - 1]
        akin = shape.has_value(row) or any(seen[field] > 1 for field in row.fields)
        if not (all(map(is_missing, row.fields)) or (akin and len(row.fields) >= shape.width)):
            return first
    return 0


def _mostly_values(fields: Sequence[str]) -> bool:
    present = [field for field in fields if not is_missing(field)]
    return 2 * sum(map(is_value, present)) >= max(len(present), 1)


def _row_of_names(above: list[Row], width: int, is_header: IsHeader) -> int | None:
    full = [i for i, row in enumerate(above) if len(row.fields) >= width]
    worded = [i for i in full if not all(map(_UNIT.fullmatch, above[i].fields))]
    named = [i for i in worded if is_header(above[i].fields)]
    if worded and len(above[worded[-1]].fields) == width == 1:  # A wider row is then a title.
        return worded[-1]
    return (named or worded or full)[-1] if full else None


def _loose_header(
    line: str, first: Row, separator: str, width: int, is_header: IsHeader
) -> list[str]:
    """Names in a comment, as NumPy and gnuplot write them, or with one for a time of two words."""
    names = split(line.lstrip("#%/ "), separator)
    two_words = is_time(" ".join(first.fields[:2])) or names[:1] == ["GPST"]
    if separator == SPACES and two_words and len(names) == width - 1:
        names = names[:1] + names
    return names if len(names) == width and is_header(names) else []


def _decimal(path: Path, data: Sequence[Row], separator: str) -> Decimal:
    if proven := proven_decimal(field for row in data for field in row.fields):
        return proven
    # Semicolons come from the locales where a point separates thousands.
    doubtful = ",." if separator == ";" else ","
    for row in data:
        for field in row.fields:
            if any(mark in field for mark in doubtful) and is_number(field):
                raise InputError(
                    f"{path}, line {row.line}: the mark in {field!r} may separate decimals or "
                    'thousands; set decimal = "." or decimal = ","'
                )
    return "," if separator == ";" else "."


def _pad(fields: list[str], width: int) -> tuple[str, ...]:
    return tuple((fields + [""] * width)[:width]) if fields else ()
