"""Find the table in a text file: its header, its first row of data and its decimal mark."""

from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from sensemble.errors import InputError
from sensemble.tables.cells import Decimal, is_number, parse_number, proven_decimal
from sensemble.tables.headers import IsHeader, Row, divide, labels
from sensemble.tables.separators import SPACES, find_separator, is_comment, split
from sensemble.tables.text import Warn, read_lines

_SAMPLE_LINES = 400
_SAMPLE_CHARACTERS = 100_000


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

    def lines(self, warn: Warn | None = None) -> Generator[str, None, None]:
        """Every line from the first row of data on, in constant memory."""
        with closing(read_lines(self.path, encoding=self.encoding, warn=warn)) as lines:
            yield from islice(lines, self.sample[0].line - 1, None)

    def rows(self, warn: Warn | None = None) -> Iterator[Row]:
        return self.rows_in(self.lines(warn), self.sample[0].line)

    def rows_in(self, lines: Iterable[str], first: int) -> Iterator[Row]:
        """The rows of data among consecutive lines, of which the first has this number."""
        for number, line in enumerate(lines, first):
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
    above, data = divide(rows, width, is_header)
    if not data:
        raise InputError(f"{path}: there are no rows of data below the header")
    header, units = labels(above, width, is_header)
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
