"""CSV and TSV recordings."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sensemble.errors import InputError
from sensemble.node.readers.columns import find_clock, find_values, is_header
from sensemble.node.readers.options import settle_rate
from sensemble.node.readers.packed import as_samples
from sensemble.node.readers.rows import Block, Parser
from sensemble.node.readers.stream import Chunk
from sensemble.node.readers.timebase import Grid, Placer, Times, fit_grid
from sensemble.recording import Recording
from sensemble.tables.layout import open_table
from sensemble.tables.text import Warn

_RATE_ROWS = 1 << 17  # The rate is fitted to about this many rows at the start of the file.
_MAX_DRIFT = 0.02  # Beyond this share of the elapsed time, it is another rate, not a poor clock.
_MAX_INDEX = 2**53


@dataclass(frozen=True)
class TableStream:
    parser: Parser
    grid: Grid
    absolute: bool

    @property
    def sample_rate(self) -> float:
        return self.grid.rate

    @property
    def start(self) -> float:
        return self.grid.start

    @property
    def is_complex(self) -> bool:
        return len(self.parser.columns) == 2

    def chunks(self) -> Iterator[Chunk]:
        with closing(self.parser.blocks()) as blocks:
            yield from self._timed(blocks) if self.parser.clock else self._counted(blocks)

    def _counted(self, blocks: Iterator[Block]) -> Iterator[Chunk]:
        table, index = self.parser.table, 0
        for block in blocks:
            yield Chunk(index, as_samples(block.values))
            index += len(block.values)
            if block.lines[-1] - table.sample[0].line >= index:
                self.parser.warn(
                    f"{table.path}: lines without data are skipped and take no time; "
                    "write NaN for a missing sample"
                )

    def _timed(self, blocks: Iterator[Block]) -> Iterator[Chunk]:
        placer, drifted = Placer(self.grid), False
        for block in blocks:
            self._check_range(block)
            indices, lateness = placer.place(block.times)
            drifted = self._check_drift(block, lateness, drifted)
            samples = as_samples(block.values)
            cuts = np.flatnonzero(np.diff(indices) > 1) + 1
            for first, run in zip([0, *cuts], np.split(samples, cuts), strict=True):
                yield Chunk(int(indices[first]), run)

    def _check_range(self, block: Block) -> None:
        if (far := np.abs(block.times - self.start) > _MAX_INDEX / self.sample_rate).any():
            line = int(block.lines[far.argmax()])
            raise self.parser.table.error(line, "the time is far from all others; correct it")

    def _check_drift(self, block: Block, lateness: Times, warned: bool) -> bool:
        """Refuse times that leave the grid, and warn once of times that only wander."""
        table, slack = self.parser.table, self.grid.slack
        if not (astray := np.abs(lateness) > slack).any():
            return warned
        back = np.diff(lateness, prepend=lateness[0]) < -2 * slack
        back &= lateness < -slack
        uneven = np.abs(lateness) > 5 * slack + _MAX_DRIFT * np.abs(block.times - self.start)
        if back.any():
            problem = "the time goes backwards; sort the rows, and give local times their zone"
            raise table.error(int(block.lines[back.argmax()]), problem)
        if uneven.any():
            problem = f"the times do not keep to {self.sample_rate:.6g} Hz; resample to one rate"
            raise table.error(int(block.lines[uneven.argmax()]), problem)
        if not warned:
            self.parser.warn(
                f"{table.path}, line {int(block.lines[astray.argmax()])}: the times stray from an "
                f"even {self.sample_rate:.9g} Hz by up to {np.abs(lateness).max():.3g} s; "
                "the samples are taken as evenly spaced"
            )
        return True

    def close(self) -> None:
        """Each pass opens and closes the file itself."""


def open_delimited(recording: Recording, warn: Warn) -> TableStream:
    path = Path(recording.path)
    table = open_table(path, is_header, encoding=recording.encoding, decimal=recording.decimal)
    clock = find_clock(table, recording, warn)
    parser = Parser(table, clock, find_values(table, clock, recording, warn), warn)
    times = _first_times(parser)
    if clock is None:
        return TableStream(parser, Grid(0.0, settle_rate(recording, None), math.inf), False)
    return TableStream(parser, _grid(recording, times), clock.absolute)


def _first_times(parser: Parser) -> Times:
    """Reading them also finds most faults of a file before the run starts."""
    times = np.empty(0)
    with closing(parser.blocks()) as blocks:
        while len(times) < _RATE_ROWS and (block := next(blocks, None)):
            times = np.append(times, block.times)
    return times


def _grid(recording: Recording, times: Times) -> Grid:
    if len(times) < 2:
        raise InputError(f"{recording.path}: at least two rows must have a time")
    try:
        grid = fit_grid(times)
    except ValueError as error:
        raise InputError(f"{recording.path}: {error}") from None
    try:
        return replace(grid, rate=settle_rate(recording, grid.rate))
    except InputError as error:
        raise InputError(f"{error}, or give the time column its unit, as in time_ms") from None
