"""Put rows with times, rounded, jittered or stray as they may be, on an even grid with gaps."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sensemble.errors import InputError
from sensemble.node.readers.joining import strays
from sensemble.node.readers.options import rate_source, settle_rate
from sensemble.node.readers.packed import as_samples
from sensemble.node.readers.stream import Chunk, Metadata
from sensemble.recording import Recording, utc
from sensemble.tables.dates import offset_at
from sensemble.tables.text import Warn

Times = NDArray[np.float64]

_RATE_ROWS = 125_000  # The rate is fitted to about this many rows at the start of the file.
_MAX_DRIFT = 0.02  # Beyond this share of the elapsed time, it is another rate, not a poor clock.
_MAX_INDEX = 2**53
_FEW_ROWS = 1000  # So many in a row may be out of their order, and are then left out.
_BURST_ROWS, _BURST_SECONDS = 512, 10.0  # the most that a port or a radio link delivers at once


@dataclass(frozen=True)
class TimedRows:
    lines: Times
    times: Times  # zeros in a table without times
    values: Times  # one column, or I and Q

    def __getitem__(self, which: Any) -> "TimedRows":
        return TimedRows(self.lines[which], self.times[which], self.values[which])

    def __add__(self, later: "TimedRows") -> "TimedRows":
        pairs = (self.lines, later.lines), (self.times, later.times), (self.values, later.values)
        return TimedRows(*map(np.concatenate, pairs))


class WallClock:
    """Turns successive times, as a clock showed them, into seconds that only go forward."""

    def __init__(self, path: Path, warn: Warn, zone: tzinfo, cycle: float = 0.0) -> None:
        self._path, self._warn, self._zone, self._cycle = path, warn, zone, cycle
        self._recent = np.empty(0)  # the last two results
        self._last: float | None = None  # the last of them, before its zone was applied

    def unwound(self, rows: TimedRows, offsets: Times, leaps: Times) -> TimedRows:
        """`offsets` from UTC are NaN where the zone is to give them."""
        if leaps.any():
            self._warn(
                f"{self._path}, line {int(rows.lines[leaps.argmax()])}: the rows of a leap second "
                "are left out, since Unix time has no room for them"
            )
            rows, offsets = rows[leaps == 0], offsets[leaps == 0]
        if not len(rows.times):
            return rows
        walls = self._unwrapped(rows.times) if self._cycle else rows.times
        times, self._last = self._in_utc(walls, offsets), walls[-1]
        self._recent = np.append(self._recent, times[-2:])[-2:]
        return replace(rows, times=times)

    def _unwrapped(self, times: Times) -> Times:
        last = times[0] if self._last is None else self._last
        turns = max(np.ceil((last - times[0]) / self._cycle - 0.5), 0)
        steps = np.diff(times, prepend=times[0])
        wraps = (steps < -self._cycle / 2).astype(float)
        for row in np.flatnonzero(steps > self._cycle / 2):
            # Going straight back to the evening shows a stray time, not a new day.
            wraps[row] -= wraps[max(row - 10, 0) : row].sum() > 0
        return np.asarray(times + self._cycle * (turns + np.cumsum(wraps)))

    def _in_utc(self, walls: Times, stated: Times) -> Times:
        if self._zone is UTC:
            return walls - np.nan_to_num(stated)
        # Clocks change on a quarter of an hour. A day number may be a rounding error short of it.
        quarters, which = np.unique((walls + 1e-4) // 900, return_inverse=True)
        offsets = np.array(
            [[offset_at(900 * q, self._zone, fold) for q in quarters] for fold in (0, 1)]
        )
        first, second = walls - np.where(np.isnan(stated), offsets[:, which], stated)
        for row in np.flatnonzero(second > first):  # the hour that comes twice
            if len(before := np.append(self._recent, first[max(row - 2, 0) : row])[-2:]):
                expected = before[-1] + min(before[-1] - before[0], 3600)
                if abs(second[row] - expected) <= abs(first[row] - expected):
                    first[row] = second[row]
        return np.asarray(first)


@dataclass(frozen=True)
class Grid:
    start: float
    rate: float
    longest_step: float  # in seconds; a longer one may be a gap

    @property
    def slack(self) -> float:
        """How far, in seconds, a sound timestamp may be from its place on the grid."""
        return 2 * self.longest_step


def _fit_grid(times: Times) -> Grid | None:
    """The grid of timestamps that mostly rise; None if they do not."""
    steps = np.diff(times)
    if not np.any(steps > 0) or np.median(steps) < 0:
        return None
    longest = _longest_step(steps)
    period = float(steps[np.abs(steps) <= longest].mean())
    if period <= 0:
        return None
    breaks = np.union1d(_gaps(times, period, longest), np.flatnonzero(steps < -longest) + 1)
    period, error = _slope(times - times[0], breaks, period)
    return Grid(float(times[0]), _simplest_rate(period, error), longest)


def _longest_step(steps: Times) -> float:
    usual = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    # Gaps only lengthen steps, so the short side measures the jitter.
    jitter = usual - float(np.quantile(steps[steps > 0], 0.1, method="lower"))
    doubled = np.flatnonzero(np.abs(steps / usual - 2) < 0.01)
    # A period of 1.2 ticks of the file's clock doubles a step at regular intervals.
    spacing = np.diff(doubled)
    if len(spacing) >= 4 and np.mean(np.abs(spacing - np.median(spacing)) <= 1) > 0.9:
        return 2.5 * usual
    # With a period of 1.6 ticks the usual step is 2, the jitter 1, and a step of 3 a gap.
    if np.mean(np.abs(steps[steps > 0] / usual - 1) < 0.01) > 0.4:
        return 1.45 * usual
    return usual + max(0.5 * usual, 4 * jitter)


def _gaps(times: Times, period: float, longest: float) -> NDArray[np.intp]:
    """The rows that follow a gap. One late timestamp is no gap: the rows after it catch up."""
    long = np.diff(times) > longest
    if long.any():
        lag = (times - times[0]) / period - np.arange(len(times))
        # A running median keeps every lasting step of the lag, and removes the blips.
        lag = np.median(sliding_window_view(np.pad(lag, 4, mode="edge"), 9), axis=1)
        long &= np.diff(lag) > 0.4
    return np.flatnonzero(long) + 1


def _slope(times: Times, breaks: NDArray[np.intp], rough: float) -> tuple[float, float]:
    """The least-squares period shared by the runs between breaks, and its relative error."""
    rows = np.arange(len(times), dtype=float)
    run = np.searchsorted(breaks, rows, side="right")
    sizes = np.bincount(run)
    x = rows - (np.bincount(run, rows) / sizes)[run]
    y = times - (np.bincount(run, times) / sizes)[run]
    if not x.any() or (period := float((x * y).sum() / (x * x).sum())) <= 0:
        return rough, 0.0
    scatter = float(np.std(y - period * x))
    return period, 3 * scatter / (period * int(sizes.max()))


def _simplest_rate(period: float, error: float) -> float:
    """The roundest rate or period that the timestamps cannot tell from the fitted one."""
    for digits in range(12):
        for rate in (float(f"{1 / period:.{digits}e}"), 1 / float(f"{period:.{digits}e}")):
            if abs(rate * period - 1) <= min(error, 0.01) + 1e-11:
                return rate
    return 1 / period


class _Placer:
    """Gives each row of successive blocks its index on the grid."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._time = grid.start - 1 / grid.rate
        self._index = -1

    def place(self, times: Times) -> tuple[NDArray[np.int64], Times]:
        """The indices, and how many seconds each timestamp is later than its place."""
        grid = self._grid
        elapsed = times - grid.start
        rows = np.arange(len(times))
        skipped = np.full(len(times), self._index + 1)
        after = _gaps(np.append(self._time, times), 1 / grid.rate, grid.longest_step) - 1
        # Resume by the clock, so that rounding errors do not add up from gap to gap.
        skipped[after] = np.maximum(np.rint(elapsed[after] * grid.rate) - after, self._index + 1)
        indices = rows + np.maximum.accumulate(skipped)
        self._time, self._index = float(times[-1]), int(indices[-1])
        return indices, elapsed - indices / grid.rate


@dataclass(frozen=True)
class _Source:
    path: str
    read: Callable[[], Generator[TimedRows, None, None]]
    absolute: bool
    warn: Warn

    def rows(self) -> Generator[TimedRows, None, None]:
        """Without the strays. The last rows of a batch wait for the next, to be judged by it."""
        held: TimedRows | None = None
        with closing(self.read()) as batches:
            for batch in batches:
                held = held + batch if held else batch
                if len(held.times) > _RATE_ROWS + 5 * _FEW_ROWS:
                    end = len(held.times) - 5 * _FEW_ROWS
                    yield held[:end][self._sound(held, end)[:end]]
                    held = held[end:]
        if held and len(held.times):
            yield held[self._sound(held, len(held.times))]

    def _sound(self, rows: TimedRows, end: int) -> NDArray[np.bool_]:
        """False for each run, begun before `end`, that is far from the rest or out of order."""
        times, sound = rows.times, np.ones(len(rows.times), bool)
        steps = np.abs(np.diff(times))
        period = float(np.median(steps[steps > 0])) if steps.any() else 0.0
        firsts = np.append(0, np.flatnonzero(steps > 100 * period) + 1)
        stops = np.append(firsts[1:], len(times))
        spans = np.column_stack([times[firsts], np.abs(times[stops - 1] - times[firsts]) + period])
        found = strays([(start, seconds) for start, seconds in spans])
        is_long = stops - firsts > min(_FEW_ROWS, (stops - firsts).max() / 4)
        is_long[list(found)] = False
        # The last time of the long runs before each run, and the first of those after it.
        since = np.maximum.accumulate(np.where(is_long, times[stops - 1], -np.inf))
        until = np.minimum.accumulate(np.where(is_long, times[firsts], np.inf)[::-1])[::-1]
        astray = np.maximum(since - times[firsts], times[stops - 1] - until) > 100 * period
        for run in sorted(found.union(np.flatnonzero(astray & ~is_long).tolist())):
            first, stop = firsts[run], stops[run]
            # A long run that the batch cuts may yet prove to be the bulk of the file.
            if first < end and (stop < len(times) or end == len(times)):
                sound[first:stop] = False
                when = utc(times[first]) if self.absolute else f"{times[first]:.9g} s"
                self.warn(
                    f"{self.path}, line {int(rows.lines[first])}: stray rows are left out: "
                    f"{stop - first:,} dated {when}, far from those around them"
                )
        return sound


@dataclass(frozen=True)
class TimedStream:
    source: _Source
    grid: Grid
    is_complex: bool
    start: float
    absolute: bool
    metadata: Metadata

    @property
    def sample_rate(self) -> float:
        return self.grid.rate

    def chunks(self) -> Iterator[Chunk]:
        placer, drifted = _Placer(self.grid), False
        with closing(self.source.rows()) as batches:
            for rows in batches:
                elapsed = np.abs(rows.times - self.grid.start)
                far = elapsed > _MAX_INDEX / self.sample_rate
                self._refuse(rows, far, "the time is far from all others; correct it")
                indices, lateness = placer.place(rows.times)
                drifted = self._check_drift(rows, lateness, elapsed, drifted)
                cuts = np.flatnonzero(np.diff(indices) > 1) + 1
                for first, run in zip(
                    [0, *cuts], np.split(as_samples(rows.values), cuts), strict=True
                ):
                    yield Chunk(int(indices[first]), run)

    def _refuse(self, rows: TimedRows, faulty: Any, problem: str) -> None:
        if faulty.any():
            line = int(rows.lines[faulty.argmax()])
            raise InputError(f"{self.source.path}, line {line}: {problem}")

    def _check_drift(self, rows: TimedRows, lateness: Times, elapsed: Times, warned: bool) -> bool:
        """Refuse times that leave the grid, and warn once of times that only wander."""
        slack, rate = self.grid.slack, self.sample_rate
        if not (astray := np.abs(lateness) > slack).any():
            return warned
        back = (np.diff(lateness, prepend=lateness[0]) < -2 * slack) & (lateness < -slack)
        remedy = ", or set `time_zone` if the clocks were put back" * self.absolute
        self._refuse(rows, back, f"the time goes backwards; sort the rows{remedy}")
        uneven = np.abs(lateness) > 5 * slack + _MAX_DRIFT * elapsed
        self._refuse(rows, uneven, f"the times do not keep to {rate:.6g} Hz; resample to one rate")
        if not warned:
            self.source.warn(
                f"{self.source.path}, line {int(rows.lines[astray.argmax()])}: the times stray "
                f"from an even {rate:.9g} Hz by up to {np.abs(lateness).max():.3g} s; "
                "the samples are taken as evenly spaced"
            )
        return True

    def close(self) -> None:
        """Each pass opens and closes the file itself."""


def open_timed(
    recording: Recording,
    read: Callable[[], Generator[TimedRows, None, None]],
    absolute: bool,
    known: Metadata,
    warn: Warn,
) -> TimedStream:
    """Reading the first rows also finds most faults of a file before the run starts."""
    source = _Source(recording.path, read, absolute, warn)
    times, is_complex = np.empty(0), False
    with closing(source.rows()) as batches:
        while len(times) < _RATE_ROWS and (rows := next(batches, None)):
            times, is_complex = np.append(times, rows.times), rows.values.shape[1] == 2
    if len(times) < 2:
        raise InputError(f"{recording.path}: at least two rows must have a time")
    if not (grid := _fit_grid(times)):
        raise InputError(
            f"{recording.path}: the times do not increase; sort the rows, oldest first, "
            "or set `time_column`"
        )
    grid = _through_bursts(recording, times, grid, warn)
    try:
        grid = replace(grid, rate=settle_rate(recording, grid.rate))
    except InputError as error:
        raise InputError(f"{error}, or set the time column's `time_unit`") from None
    known = replace(known, rate_from=rate_source(recording, known.rate_from))
    return TimedStream(source, grid, is_complex, grid.start, absolute, known)


def _through_bursts(recording: Recording, times: Times, grid: Grid, warn: Warn) -> Grid:
    """Rows that were stamped as they arrived, a buffer at a time, seem to be mostly gaps."""
    steps = np.diff(times)
    firsts = np.flatnonzero(steps > max(grid.longest_step, 3 * steps.mean())) + 1
    if len(firsts) < 5:
        return grid
    cycles, sizes = np.diff(times[firsts]), np.diff(firsts)
    cycle, size = float(np.median(cycles)), float(np.median(sizes))
    usual = cycles < 4 * cycle
    mean, given = float(sizes[usual].sum() / cycles[usual].sum()), recording.sample_rate
    if mean > grid.rate / 2 or (given and abs(given / grid.rate - 1) <= 0.01):
        return grid
    if given and abs(given / mean - 1) <= _MAX_DRIFT:
        return Grid(grid.start, given, 1.5 * float(np.quantile(cycles[usual], 0.9)))
    problem = (
        f"{recording.path}: the rows are stamped in bursts, about {size:,.0f} every {cycle:.3g} s. "
        f"If they were sampled evenly and stamped on arrival, set sample_rate = {mean:.4g}, or the "
        f"sensor's exact rate; if the sensor did pause, set sample_rate = {grid.rate:.6g}"
    )
    if given or (size <= _BURST_ROWS and cycle <= _BURST_SECONDS):
        raise InputError(problem)
    if size / grid.rate < 1:
        warn(problem)
    return grid
