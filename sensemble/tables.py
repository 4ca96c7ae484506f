"""Find the table in a text file: its header, its first row of data and its decimal mark."""

import re
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from sensemble.cells import Decimal, is_missing, is_number, is_time, parse_number, proven_decimal
from sensemble.errors import InputError
from sensemble.separators import SPACES, find_separator, is_comment, split
from sensemble.text import Warn, read_lines

IsHeader = Callable[[Sequence[str]], bool]

_SAMPLE_LINES = 400
_SAMPLE_CHARACTERS = 100_000
_UNIT = re.compile(r"|-|%|[\[(].*[\])]|[mµμunkc]?(s|sec|V|m|g|Pa|Hz)|m/s.?|°.|counts?|seconds|dBm?")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    path: Path
    encoding: str | None
    separator: str
    decimal: Decimal
    width: int
    header: tuple[str, ...]  # empty, or one name for each column
    units: tuple[str, ...]  # likewise, from a row below the header
    sample: tuple[Row, ...]  # the first rows of data, at least one

    def rows(self, warn: Warn | None = None) -> Generator[Row, None, None]:
        """Every row of data, in constant memory."""
        first = self.sample[0].line
        with closing(read_lines(self.path, encoding=self.encoding, warn=warn)) as lines:
            for number, line in enumerate(islice(lines, first - 1, None), first):
                if not is_comment(line) and (cells := split(line, self.separator)):
                    yield Row(number, cells)

    def number(self, row: Row, column: int) -> float:
        """The value of a cell; NaN if it is missing."""
        try:
            return parse_number(row.cell(column), self.decimal)
        except ValueError as error:
            raise self.error(row.line, str(error), column) from None

    def error(self, line: int, problem: str, column: int | None = None) -> InputError:
        place = f"{self.path}, line {line}"
        if column is not None:
            named = self.header and self.header[column]
            place += f", column {self.header[column]!r}" if named else f", column {column + 1}"
        return InputError(f"{place}: {problem}")

    def check_width(self, row: Row) -> None:
        """Refuse a row whose cells may have slipped into the wrong columns."""
        if len(row.cells) > self.width:
            raise self.error(
                row.line,
                f"the row has {len(row.cells)} cells but the table has {self.width} columns; "
                "put quotes around a cell that contains the separator",
            )


def open_table(
    path: Path, is_header: IsHeader, *, encoding: str | None = None, decimal: Decimal | None = None
) -> Table:
    """Lay the table out from its first lines. `is_header` knows the usual column names."""
    lines = _head(path, encoding)
    content = {number: line for number, line in lines.items() if not is_comment(line)}
    separator = find_separator(list(content.values()), decimal) if content else SPACES
    rows = [Row(n, cells) for n, line in content.items() if (cells := split(line, separator))]
    if not rows:
        raise InputError(f"{path}: the file is empty")
    width = Counter(len(row.cells) for row in rows[len(rows) // 2 :]).most_common(1)[0][0]
    above, data = _divide(rows, width, is_header)
    if not data:
        raise InputError(f"{path}: there are no rows of data below the header")
    header, units = _labels(above, width, is_header)
    remark = lines.get(data[0].line - 1, "")
    header = header or _commented_header(remark, separator, width, is_header)
    width = max(width, len(header)) if header else max(len(row.cells) for row in data)
    mark = decimal or _decimal(path, data, separator)
    return Table(
        path, encoding, separator, mark, width, _pad(header, width), _pad(units, width), tuple(data)
    )


def _head(path: Path, encoding: str | None) -> dict[int, str]:
    head: dict[int, str] = {}
    size = count = 0
    with closing(read_lines(path, encoding=encoding)) as lines:
        for number, line in enumerate(lines, 1):
            if not line.strip(' \t,;"\xa0'):
                continue
            if not is_comment(line):
                size, count = size + len(line), count + 1
            elif is_comment(head.get(number - 1, "")):
                del head[number - 1]  # Only the last of a run of comments can be a header.
            head[number] = line
            if count >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and count >= 20):
                break
    return head


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_time(cell)


def _divide(rows: list[Row], width: int, is_header: IsHeader) -> tuple[list[Row], list[Row]]:
    """The rows above the data, and the data. A doubtful row counts as data, to be refused."""
    body = rows[len(rows) // 2 :]
    valued = [c for c in range(width) if _mostly_values([row.cell(c) for row in body])]

    def has_value(row: Row) -> bool:
        return any(_is_value(row.cell(c)) for c in valued)

    def is_clean(row: Row) -> bool:
        fits = all(_is_value(row.cell(c)) or is_missing(row.cell(c)) for c in valued)
        return fits and (has_value(row) if valued else len(row.cells) >= width)

    def is_labels(row: Row) -> bool:
        # A column's name may be a number, but "Time,12:00" is a detail of the export.
        return len(row.cells) >= width and is_header(row.cells) and not any(map(is_time, row.cells))

    settled = next(
        (i for i in range(len(rows)) if valued and all(map(is_clean, rows[i : i + 3]))), len(rows)
    )
    named = [i for i, row in enumerate(rows[:settled]) if is_labels(row)]
    if named:
        first = named[-1 if valued else 0] + 1
        while first < len(rows) and not has_value(rows[first]) and _is_note(rows[first], valued):
            first += 1
        return rows[:first], rows[first:]
    if settled == len(rows):
        settled = next((i for i, row in enumerate(rows) if is_clean(row)), 0)
    seen = Counter(cell for row in rows for cell in set(row.cells) if cell)

    def belongs(row: Row) -> bool:
        if all(map(is_missing, row.cells)):
            return True
        repeats = any(seen[cell] > 1 for cell in row.cells)
        return len(row.cells) >= width and (has_value(row) or repeats)

    while settled and belongs(rows[settled - 1]):
        settled -= 1
    return rows[:settled], rows[settled:]


def _mostly_values(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(_is_value, present)) >= max(len(present), 1)


def _is_note(row: Row, valued: Sequence[int]) -> bool:
    """Whether a row below the header holds units or the like."""
    if valued:
        return not all(is_missing(row.cell(c)) or row.cell(c)[:1].isdigit() for c in valued)
    return all(cell[:1] in "[(" for cell in row.cells)


def _labels(above: list[Row], width: int, is_header: IsHeader) -> tuple[list[str], list[str]]:
    """The header, and the units below it."""
    full = [i for i, row in enumerate(above) if len(row.cells) >= width]
    worded = [i for i in full if not all(map(_UNIT.fullmatch, above[i].cells))]
    named = [i for i in worded if is_header(above[i].cells)]
    if not full:
        return [], []
    at = (named or worded or full)[-1]
    return above[at].cells, above[at + 1].cells if at + 1 < len(above) else []


def _commented_header(line: str, separator: str, width: int, is_header: IsHeader) -> list[str]:
    """NumPy and gnuplot put the header in a comment."""
    cells = split(line.lstrip("#%/ "), separator) if is_comment(line) else []
    return cells if len(cells) == width and is_header(cells) else []


def _decimal(path: Path, data: Sequence[Row], separator: str) -> Decimal:
    if proven := proven_decimal(cell for row in data for cell in row.cells):
        return proven
    # Semicolons come from the locales where a point separates thousands.
    doubtful = ",." if separator == ";" else ","
    for row in data:
        for cell in row.cells:
            if any(mark in cell for mark in doubtful) and is_number(cell):
                raise InputError(
                    f"{path}, line {row.line}: the mark in {cell!r} may separate decimals or "
                    'thousands; set decimal = "." or decimal = ","'
                )
    return "," if separator == ";" else "."


def _pad(cells: list[str], width: int) -> tuple[str, ...]:
    return tuple((cells + [""] * width)[:width]) if cells else ()
