"""A table's time column, and what its label and first rows show."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, tzinfo
from operator import mul
from typing import Any

from sensemble.errors import InputError
from sensemble.node.readers.labels import Preamble, stated_zone
from sensemble.node.readers.options import assumed_zone
from sensemble.recording import Recording
from sensemble.tables.dates import Stamp
from sensemble.tables.fields import words
from sensemble.tables.table import Row, TextTable
from sensemble.tables.text import Warn


@dataclass(frozen=True)
class TimeColumn:
    """How to read a row's time, which may be spread over several columns."""

    columns: tuple[int, ...]
    meaning: str  # for the user
    absolute: bool = False
    read: Callable[[str], Stamp] | None = None  # None for numbers, times `units`, plus `epoch`
    units: tuple[float, ...] = (1.0,)  # the seconds in each column's unit
    epoch: float = 0.0
    zone: tzinfo = UTC  # of the times that state none
    cycle: float = 0.0  # the seconds after which a clock without a date starts again
    start_from: str = "the time column"

    def text(self, row: Row) -> str:
        return " ".join(map(row.field, self.columns))

    def seconds(self, numbers: Iterable[Any]) -> Any:
        """From a number, or an array of them, for each column."""
        return sum(map(mul, numbers, self.units), self.epoch)


def label_of(table: TextTable, columns: Sequence[int]) -> str:
    names = [table.header[c] for c in columns if table.header]
    return " ".join(
        names + [f"({table.units[c]})" for c in columns if table.units and table.units[c]]
    )


def zone_of(
    table: TextTable,
    label: str,
    preamble: Preamble,
    recording: Recording,
    warn: Warn,
    named: tzinfo | None = None,
) -> tzinfo:
    """The zone in the label, above the table, in the file's name or else in `time_zone`."""
    if stated := stated_zone(label) or stated_zone(preamble.zone_line) or named:
        return stated
    said = words(f"{label} {preamble.zone_line} {' '.join(table.sample[0].fields)}")
    if recording.time_zone is None and (unclear := {"cst", "ist"}.intersection(said)):
        warn(
            f"{table.path}: {min(unclear).upper()} is ambiguous, since several zones have that "
            "name, so the times are read as UTC; set `time_zone`"
        )
        return UTC
    return assumed_zone(recording, warn)


def numbers_in(table: TextTable, column: int, rows: Iterable[Row]) -> list[float]:
    """Those that can be read. The others are refused when their turn comes."""
    numbers = []
    for row in rows:
        with suppress(InputError):
            numbers.append(table.number(row, column))
    return [number for number in numbers if math.isfinite(number)]


def rise(table: TextTable, column: int) -> float:
    """How far the column rises over the first rows; 0 unless it rises steadily."""
    values = numbers_in(table, column, table.sample)
    return values[-1] - values[0] if values and values == sorted(values) else 0.0
