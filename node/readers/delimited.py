"""CSV and TSV recordings: which columns hold the samples, and their rows as numbers."""

import math
import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from sensemble.errors import InputError
from sensemble.laws import Floats
from sensemble.node.readers.labels import (
    Preamble,
    date_parts,
    is_labview,
    names_time,
    read_preamble,
)
from sensemble.node.readers.options import (
    find_channel,
    listed,
    named_start,
    rate_source,
    settle_rate,
    wants_iq,
)
from sensemble.node.readers.packed import as_samples
from sensemble.node.readers.stream import Chunk, Metadata, Stream
from sensemble.node.readers.sweeps import is_sweep_log, open_sweeps
from sensemble.node.readers.time_column import TimeColumn, rise, zone_of
from sensemble.node.readers.time_search import find_time
from sensemble.node.readers.timebase import TimedRows, TimedStream, WallClock, open_timed
from sensemble.recording import Recording
from sensemble.tables.dates import Stamp, is_time, read_date
from sensemble.tables.fields import SPACES, Lines, is_missing, is_number, parse_number, words
from sensemble.tables.table import Row, TextTable, open_table
from sensemble.tables.text import Warn

_COUNTERS = {"", "index", "idx", "n", "no", "row", "unnamed 0", "sample", "sample number"}
_COUNTERS |= {"sample index", "record", "scan"}
# Columns that instruments name and leave empty.
_SPARE = re.compile(r"|comments?|notes?|x value|start|increment|t0 .*|t ?inc .*")
_UNITS_ROW = re.compile(r"(?i)(x|horizontal|time)[ _]?units?:?")
_FIRST_SECONDS = 60  # Times that begin later may count from something else than the stated start.
_SEGMENT_SLACK = 0.02  # the seconds by which a computer may misdate a segment


def is_header(fields: Sequence[str]) -> bool:
    named = any(names_time(field) or words(field) == ["value"] for field in fields)
    is_setting = bool(fields) and _UNITS_ROW.fullmatch(fields[0])
    return (named and not is_setting) or bool(date_parts(fields))


@dataclass(frozen=True)
class _Parser:
    table: TextTable
    time: TimeColumn | None
    columns: tuple[int, ...]
    warn: Warn

    def rows(self) -> Generator[TimedRows, None, None]:
        table, time = self.table, self.time
        clock = WallClock(table.path, self.warn, time.zone, time.cycle) if time else None
        # A guess at the code page matters only to the names.
        doubtful = not "".join(table.header).isascii()
        segment: dict[str, str] = {}
        with closing(table.batches(self.warn if doubtful else None)) as batches:
            for batch in batches:
                records = None if segment else self._plain(batch, "f8")
                if records is None and time and "Logged" not in "".join(batch.texts):
                    records = self._plain(batch, "O")
                if records is None:
                    records = self._careful(batch, batches, segment)
                if not (timed := np.isfinite(records[:, 1])).all():
                    self.warn(f"{table.path}: rows without a time are left out")
                    records = records[timed]
                values = records[:, 4:]
                values[np.isinf(values)] = np.nan
                rows = TimedRows(records[:, 0], records[:, 1], values)
                yield clock.unwound(rows, records[:, 2], records[:, 3]) if clock else rows

    def _plain(self, batch: Lines, kind: str) -> Floats | None:
        """The records of lines that are all alike, which NumPy reads far faster.

        It reads the samples too if `kind` is "f8", or else leaves them as text.
        """
        table, time, lines = self.table, self.time, batch.texts
        timing = time.columns if time else ()
        if not lines[0].strip() or (table.separator == SPACES and '"' in lines[0]):
            return None
        if table.decimal == "," and (kind == "f8" or not (time and time.read)):
            if table.separator == "," or "." in (text := "\n".join(lines)):
                return None
            lines = text.replace(",", ".").split("\n")
        decimal = table.decimal if lines is batch.texts else "."
        kinds = dict.fromkeys(timing, "O" if time and time.read else "f8") | dict.fromkeys(
            self.columns, kind
        )
        separator = None if table.separator == SPACES else table.separator
        count = len(re.sub(r'"[^"]*"', "", lines[0]).split(separator))
        if count <= max(kinds):
            return None
        layout = np.dtype([("", kinds.get(column, "U1")) for column in range(count)])
        try:
            read = np.loadtxt(lines, layout, None, separator, ndmin=1, quotechar='"')
            fields = [read[f"f{column}"] for column in range(count)]
            values = [
                fields[c] if kind == "f8" else [parse_number(x, decimal) for x in fields[c]]
                for c in self.columns
            ]
            stamps = self._stamps([fields[column] for column in timing], len(read))
        except ValueError:
            return None
        spilt = any((extra != "").any() for extra in fields[table.width :])
        commented = 0 not in kinds and np.isin(fields[0], ("#", "/", "%")).any()
        if len(read) < len(lines) or spilt or commented:
            return None
        first, last = batch.numbers[0], batch.numbers[-1]
        numbers = np.arange(first, last + 1) if last - first < len(lines) else batch.numbers
        return np.column_stack([numbers, stamps, *values])

    def _stamps(self, columns: list[Floats], count: int) -> Floats:
        time, stamps = self.time, np.zeros((count, 3))
        if time and time.read:
            texts = (
                map(str.strip, columns[0])
                if len(columns) == 1
                else (" ".join(map(str.strip, parts)) for parts in zip(*columns, strict=True))
            )
            return np.array([*chain.from_iterable(map(time.read, texts))], float).reshape(-1, 3)
        if time:
            stamps[:, 0], stamps[:, 1] = time.seconds(columns), np.nan
        return stamps

    def _careful(self, batch: Lines, later: Iterator[Lines], segment: dict[str, str]) -> Floats:
        """`segment` gathers a header of LabVIEW's, which dates the next row if it has no time."""
        table, labview = self.table, is_labview(self.table)
        rows = table.rows_in(batch)
        records, remarks = [], []
        for row in rows:
            if labview and (row.field(0)[:1].isalpha() or row.field(0).startswith("***")):
                segment |= {} if self.time else {row.field(0): row.field(1)}
                continue
            try:
                record = self._record(row)
                if segment:
                    with suppress(ValueError):
                        stamp = read_date(f"{segment.get('Date')} {segment.get('Time')}")
                        record = (row.line, *stamp, *record[4:])
                    segment.clear()
            except InputError as error:
                if row == table.sample[0]:
                    raise
                if self.time and _is_remark(self.time.text(row)):
                    remarks.append(row.line)
                elif any(rows) or any(any(table.rows_in(lines)) for lines in later):
                    raise
                else:  # A row of totals, or one that the logger did not finish.
                    self.warn(f"{error}. This last row is left out")
            else:
                # HOBO gives a row between two samples to each press of a button.
                if not (math.isnan(record[-1]) and "Logged" in row.fields):
                    records.append(record)
        if remarks:
            self.warn(
                f"{table.path}, line {remarks[0]}: there is text in place of a time; "
                f"{len(remarks):,} such rows are left out"
            )
        if not self.time and not labview and records:
            skipped = [number for number in batch.numbers if number <= records[-1][0]]
            if len(skipped) > len(records):
                self.warn(
                    f"{table.path}: lines without data are skipped and take no time; "
                    "write NaN for a missing sample"
                )
        return np.array(records, dtype=np.float64).reshape(-1, 4 + len(self.columns))

    def _record(self, row: Row) -> tuple[Any, ...]:
        """The row's line, stamp and values."""
        table, last = self.table, self.table.width - 1
        # A remark in the last column may hold the separator, and moves no other field.
        if len(row.fields) > table.width and (last in self.columns or is_number(row.field(last))):
            table.check_width(row)
        values = [table.number(row, column) for column in self.columns]
        return (row.line, *self._stamp(row), *values)

    def _stamp(self, row: Row) -> Stamp:
        table, time = self.table, self.time
        if time is None:
            return Stamp(0.0)
        if time.read is None:
            return Stamp(time.seconds([table.number(row, column) for column in time.columns]))
        if is_missing(text := time.text(row)):
            return Stamp(math.nan)
        try:
            return time.read(text)
        except ValueError as error:
            problem = f'{error}; correct it, or set `time_format`, as in "%d/%m/%Y %H:%M:%S"'
            raise table.error(row.line, problem, time.columns[0]) from None


def _is_remark(time: str) -> bool:
    """As when a logger restarts, and writes its header again."""
    return not (time[:1].isdigit() or is_number(time) or is_time(time))


@dataclass(frozen=True)
class _UntimedStream:
    parser: _Parser
    sample_rate: float
    start: float
    absolute: bool
    metadata: Metadata
    wall: float  # the stated start, on the writer's clock; else 0

    @property
    def is_complex(self) -> bool:
        return len(self.parser.columns) == 2

    def chunks(self) -> Iterator[Chunk]:
        index = 0
        with closing(self.parser.rows()) as batches:
            for rows in batches:
                done = 0
                for row in np.flatnonzero(rows.times).tolist():
                    if lost := self._lost(rows.times[row], index + row - done):
                        if row > done:
                            yield Chunk(index, as_samples(rows.values[done:row]))
                        index, done = index + row - done + lost, row
                if len(rows.values):
                    yield Chunk(index, as_samples(rows.values[done:]))
                index += len(rows.values) - done

    def _lost(self, wall: float, index: int) -> int:
        """The samples between those so far and a segment with this date."""
        late = wall - self.wall - index / self.sample_rate if self.wall not in (0, wall) else 0.0
        slack = max(_SEGMENT_SLACK, 1 / self.sample_rate)
        if late < -10 * slack:
            self.parser.warn(
                f"{self.parser.table.path}: segments are dated sooner than {self.sample_rate:.9g} "
                "Hz allows, and are read end to end; set `sample_rate` if Delta_X is wrong"
            )
        return round(late * self.sample_rate) if late > slack else 0

    def close(self) -> None:
        """Each pass opens and closes the file itself."""


def open_delimited(recording: Recording, warn: Warn) -> Stream:
    path = Path(recording.path)
    if recording.channel in (None, 0) and is_sweep_log(recording):
        return open_sweeps(recording, warn)
    table = open_table(path, is_header, encoding=recording.encoding, decimal=recording.decimal)
    preamble = read_preamble(table)
    time = find_time(table, preamble, recording, warn)
    channels = _channels(table, preamble, time)
    parser = _Parser(table, time, _pick(table, channels, recording, warn), warn)
    known = Metadata("CSV", channels=tuple(channels.values()))
    if time is not None:
        source = f"the time column, {time.meaning}"
        known = replace(known, rate_from=source, start_from=time.start_from, cycle=time.cycle)
        stream = open_timed(recording, parser.rows, time.absolute, known, warn)
        after = 0.0 if is_labview(table) else stream.start
        if time.absolute or abs(after) > _FIRST_SECONDS:
            return stream
        if (start := _stated_start(table, preamble, recording, warn)) is not None:
            known = replace(stream.metadata, start_from="the header")
            return replace(stream, start=start + after, absolute=True, metadata=known)
        return _dated_by_name(stream, recording, warn)
    # The key outranks a setting that may be the instrument's rather than the table's.
    rate = settle_rate(recording, None if recording.sample_rate else preamble.rate)
    if is_labview(table) and not recording.sample_rate and 100 < rate < 1e4 and rate % 0.5 > 1e-6:
        warn(f"{path}: Delta_X may be rounded; unless {rate:.6g} Hz is exact, set `sample_rate`")
    start = _stated_start(table, preamble, recording, warn)
    start_from = "the header" if start is not None or preamble.first_time else ""
    known = replace(known, rate_from=rate_source(recording, "the header"), start_from=start_from)
    first, wall = (preamble.first_time, 0.0) if start is None else (start, preamble.starts[0].wall)
    untimed = _UntimedStream(parser, rate, first, start is not None, known, wall)
    with closing(parser.rows()) as batches:
        next(batches, None)  # This finds most faults of a file before the run starts.
    return untimed if untimed.absolute else _dated_by_name(untimed, recording, warn)


def _dated_by_name(
    stream: TimedStream | _UntimedStream, recording: Recording, warn: Warn
) -> Stream:
    """Times before 0 lead up to an oscilloscope's trigger, and its name says when it was saved."""
    if stream.start < 0 or (start := named_start(recording, warn)) is None:
        return stream
    known = replace(stream.metadata, start_from="the name", elapsed=stream.start)
    return replace(stream, start=start, absolute=True, metadata=known)


def _stated_start(
    table: TextTable, preamble: Preamble, recording: Recording, warn: Warn
) -> float | None:
    warn = warn if recording.start is None else lambda text: None
    if len(preamble.starts) > 1:
        warn(f"{table.path}: the header's start may have the day or the month first; set `start`")
    if len(preamble.starts) != 1:
        return None
    stamp = preamble.starts[0]
    return stamp.unix(
        zone_of(table, "", preamble, recording, warn) if stamp.offset is None else None
    )


def _channels(table: TextTable, preamble: Preamble, time: TimeColumn | None) -> dict[int, str]:
    """The name of each column of samples."""
    others = range(preamble.first_column + preamble.counts_rows, table.width)
    rest = [column for column in others if not time or column not in time.columns]
    columns = [column for column in rest if _is_channel(table, column)] or rest
    if not columns:
        raise InputError(f"{table.path}: there is a column of times but none of samples")
    return {c: table.header[c] if table.header else str(i) for i, c in enumerate(columns)}


def _is_channel(table: TextTable, column: int) -> bool:
    fields = table.first_fields(column)
    if table.header:
        label = " ".join(words(table.header[column]))
        counts = label in _COUNTERS or names_time(label)
        spare = not fields and _SPARE.fullmatch(label)
        if spare or table.header[column] == "X_Value" or (counts and rise(table, column)):
            return False
        if table.units and table.units[column] == "RN":  # Campbell's record number may wrap.
            return False
    # A channel may be silent for its first rows.
    return not fields or any(map(is_number, fields))


def _pick(
    table: TextTable, channels: dict[int, str], recording: Recording, warn: Warn
) -> tuple[int, ...]:
    """The column of the samples, or those of I and Q."""
    columns, names = list(channels), list(channels.values())
    if wants_iq(recording) and "iq" not in map(str.lower, names):
        if len(columns) != 2:
            raise InputError(f'{table.path}: channel = "iq" needs two columns, not {listed(names)}')
        return tuple(columns[::-1] if words(names[0]) in (["q"], ["imag"]) else columns)
    if recording.channel is not None:
        return (columns[find_channel(recording, names)],)
    if len(columns) == 1:
        return (columns[0],)
    values = [column for column in columns if words(channels[column]) == ["value"]]
    likely = values or [column for column in columns if table.first_fields(column)]
    if len(likely) == 1:
        warn(f"{table.path}: of the columns {listed(names)}, only {channels[likely[0]]} is read")
        return (likely[0],)
    may_be_one = table.separator == "," and table.width == 2 and not table.header
    raise InputError(
        f"{table.path}: there are {len(columns)} columns of samples ({listed(names)}); "
        "set `channel` to a name or a number counted from 0"
        + ', or decimal = "," if the comma is a decimal mark'
        * may_be_one
    )
