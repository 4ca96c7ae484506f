"""Tell a table's rows of data from the titles, column names and units above them."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sensemble.tables.cells import is_missing, is_time, is_value

IsHeader = Callable[[Sequence[str]], bool]

_UNIT = re.compile(r"|-|%|[\[(].*[\])]|[mµμunkc]?(s|sec|V|m|g|Pa|Hz)|m/s.?|°.|counts?|seconds|dBm?")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def divide(rows: list[Row], width: int, is_header: IsHeader) -> tuple[list[Row], list[Row]]:
    """The rows above the data, and the data. A doubtful row counts as data, to be refused."""
    body = rows[len(rows) // 2 :]
    valued = [c for c in range(width) if _mostly_values([row.cell(c) for row in body])]
    shape = _Shape(width, valued)
    runs = (i for i in range(len(rows)) if valued and all(map(shape.fits, rows[i : i + 3])))
    settled = next(runs, len(rows))
    # A column's name may be a number, but "Time,12:00" is a detail of the export.
    named = [
        i
        for i, row in enumerate(rows[:settled])
        if len(row.cells) >= width and is_header(row.cells) and not any(map(is_time, row.cells))
    ]
    if named:
        first = named[-1 if valued else 0] + 1
        while first < len(rows) and shape.is_note(rows[first]):
            first += 1
    else:
        first = _first_of_data(rows, settled, shape)
    return rows[:first], rows[first:]


@dataclass(frozen=True)
class _Shape:
    width: int
    valued: Sequence[int]  # the columns of numbers or times

    def has_value(self, row: Row) -> bool:
        return any(is_value(row.cell(c)) for c in self.valued)

    def fits(self, row: Row) -> bool:
        if not self.valued:
            return len(row.cells) >= self.width
        cells = [row.cell(c) for c in self.valued]
        return self.has_value(row) and all(is_value(cell) or is_missing(cell) for cell in cells)

    def is_note(self, row: Row) -> bool:
        """Whether a row below the header holds units or the like."""
        if not self.valued:
            return all(cell[:1] in "[(" for cell in row.cells)
        if len(row.cells) > 1 and all(map(_UNIT.fullmatch, row.cells)):
            return True
        cells = [row.cell(c) for c in self.valued]
        numeric = all(is_missing(cell) or cell[:1].isdigit() for cell in cells)
        return not numeric and not self.has_value(row)


def _first_of_data(rows: list[Row], settled: int, shape: _Shape) -> int:
    """With no known header, go up from the regular rows as long as a row could be data."""
    if settled == len(rows):
        settled = next((i for i, row in enumerate(rows) if shape.fits(row)), 0)
    seen = Counter(cell for row in rows for cell in set(row.cells) if cell)
    for first in range(settled, 0, -1):
        row = rows[first - 1]
        akin = shape.has_value(row) or any(seen[cell] > 1 for cell in row.cells)
        if not (all(map(is_missing, row.cells)) or (akin and len(row.cells) >= shape.width)):
            return first
    return 0


def _mostly_values(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_value, present)) >= max(len(present), 1)


def labels(above: list[Row], width: int, is_header: IsHeader) -> tuple[list[str], list[str]]:
    """The header, and the units below it."""
    full = [i for i, row in enumerate(above) if len(row.cells) >= width]
    worded = [i for i in full if not all(map(_UNIT.fullmatch, above[i].cells))]
    named = [i for i in worded if is_header(above[i].cells)]
    if not full:
        return [], []
    at = (named or worded or full)[-1]
    return above[at].cells, above[at + 1].cells if at + 1 < len(above) else []
