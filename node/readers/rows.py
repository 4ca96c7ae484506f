"""Turn the rows of a text table into blocks of times and values."""

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sensemble.errors import InputError
from sensemble.node.readers.columns import Clock
from sensemble.tables.headers import Row
from sensemble.tables.layout import Table
from sensemble.tables.separators import SPACES
from sensemble.tables.text import Warn

_BLOCK_LINES = 1 << 16
_BLOCK_CHARACTERS = 1 << 22

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Block:
    lines: Floats
    times: Floats  # zeros in a table without times
    values: Floats  # one column, or I and Q


@dataclass(frozen=True)
class Parser:
    table: Table
    clock: Clock | None
    columns: tuple[int, ...]
    warn: Warn

    def blocks(self) -> Generator[Block, None, None]:
        first = self.table.sample[0].line
        with closing(self.table.lines(self.warn)) as lines:
            while batch := _batch(lines):
                records = self._plain(batch, first)
                if records is None:
                    records = self._careful(batch, first, lines)
                first += len(batch)
                if not (timed := np.isfinite(records[:, 1])).all():
                    self.warn(f"{self.table.path}: rows without a time are left out")
                    records = records[timed]
                records[np.isinf(records)] = np.nan
                if len(records):
                    yield Block(records[:, 0], records[:, 1], records[:, 2:])

    def _plain(self, batch: list[str], first: int) -> Floats | None:
        """The records of lines that hold nothing but numbers, which NumPy reads far faster."""
        table, clock = self.table, self.clock
        if (clock and clock.kind != "number") or not batch[0].strip():
            return None
        if table.decimal == ",":
            if table.separator == "," or any("." in line for line in batch):
                return None
            batch = [line.replace(",", ".") for line in batch]
        separator = None if table.separator == SPACES else table.separator
        try:
            numbers = np.loadtxt(batch, delimiter=separator, comments=None, ndmin=2)
        except ValueError:
            return None
        if numbers.shape != (len(batch), table.width):
            return None
        times = numbers[:, clock.columns[0]] * clock.unit if clock else np.zeros(len(batch))
        return np.column_stack([first + np.arange(len(batch)), times, numbers[:, self.columns]])

    def _careful(self, batch: list[str], first: int, later: Iterator[str]) -> Floats:
        table = self.table
        rows = table.rows_in(batch, first)
        records = []
        for row in rows:
            try:
                records.append(self._record(row))
            except InputError as error:
                if row == table.sample[0] or any(rows) or any(table.rows_in(later, 0)):
                    raise
                # A row of totals, or one that the logger did not finish.
                self.warn(f"{error}. This last row is left out")
        return np.array(records, dtype=np.float64).reshape(-1, 2 + len(self.columns))

    def _record(self, row: Row) -> tuple[float, ...]:
        """The row's line, time and values."""
        table = self.table
        table.check_width(row)
        time = self.clock.seconds(table, row) if self.clock else 0.0
        return (row.line, time, *[table.number(row, column) for column in self.columns])


def _batch(lines: Iterator[str]) -> list[str]:
    batch, size = [], 0
    for line in lines:
        batch.append(line)
        size += len(line)
        if size >= _BLOCK_CHARACTERS or len(batch) == _BLOCK_LINES:
            break
    return batch
