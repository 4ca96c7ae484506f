"""The logs of rtl_power and hackrf_sweep, as one level for each sweep.

A line is one hop: date, time, lowest Hz, highest Hz, Hz per bin, samples, then each bin in dB.
"""

import math
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sensemble.errors import InputError
from sensemble.node.readers.options import assumed_zone
from sensemble.node.readers.stream import Metadata, Stream
from sensemble.node.readers.timebase import TimedRows, WallClock, open_timed
from sensemble.recording import Recording
from sensemble.tables.dates import read_date
from sensemble.tables.text import Warn, read_lines

_HOP = re.compile(r"(\d{4}-\d\d-\d\d), ?(\d\d:\d\d:[\d.]+), ?([\d.]+), ?([\d.]+), ?([\d.]+), ?\d+,")
_MOST_ABOVE = 30  # lines of the program's own messages, or of names
_SWEEPS = 4096  # in a batch


class _Hop(NamedTuple):
    line: int
    time: str
    low: float
    high: float
    step: float
    bins: str

    @property
    def width(self) -> int:
        """In bins. rtl_power writes its last bin twice."""
        return max(round((self.high - self.low) / self.step), 1)


def _hop(number: int, line: str) -> _Hop | None:
    if not (found := _HOP.match(line)) or any(part.count(".") > 1 for part in found.groups()):
        return None
    low, high, step = map(float, found.group(3, 4, 5))
    if not 0 < step <= 1.01 * (high - low):
        return None
    bins = line[found.end() :]
    # rtl_power rounds the step to 0.01 Hz, which adds up over many narrow bins.
    if high - low > 100 * step**2:
        exact = (high - low) / (bins.count(",") or 1)
        step = exact if abs(exact - step) < 0.006 else step
    return _Hop(number, f"{found[1]} {found[2]}", low, high, step, bins)


def is_sweep_log(recording: Recording) -> bool:
    with closing(read_lines(Path(recording.path), encoding=recording.encoding)) as pieces:
        lines = islice(filter(None, chain.from_iterable(pieces)), _MOST_ABOVE)
        hop = _hop(1, next(filter(_HOP.match, lines), ""))
    return hop is not None and hop.high >= 1e4 and abs(hop.bins.count(",") - hop.width) <= 3


def _sweeps(recording: Recording, warn: Warn) -> Generator[dict[float, _Hop], None, None]:
    """The hops of each sweep, by their lowest frequency. A sweep ends where one comes again."""
    sweep: dict[float, _Hop] = {}
    with closing(read_lines(Path(recording.path), encoding=recording.encoding)) as pieces:
        for number, line in enumerate(chain.from_iterable(pieces), 1):
            if hop := _hop(number, line):
                if hop.low in sweep:
                    yield sweep
                    sweep = {}
                sweep[hop.low] = hop
            elif line.strip():
                warn(f"{recording.path}: lines that are not hops of a sweep are left out")
    yield sweep


@dataclass(frozen=True)
class _Log:
    recording: Recording
    wanted: dict[float, range]  # the bins of each hop that lie within the band
    warn: Warn

    def rows(self) -> Generator[TimedRows, None, None]:
        zone = assumed_zone(self.recording, self.warn)
        clock = WallClock(Path(self.recording.path), self.warn, zone)
        with closing(_sweeps(self.recording, self.warn)) as sweeps:
            while batch := [self._record(sweep) for sweep in islice(sweeps, _SWEEPS)]:
                records = np.array(batch, float)
                rows = TimedRows(records[:, 0], records[:, 1], records[:, 4:])
                yield clock.unwound(rows, records[:, 2], records[:, 3])

    def _record(self, sweep: dict[float, _Hop]) -> tuple[float | None, ...]:
        first = next(iter(sweep.values()))
        try:
            stamp = read_date(first.time)
        except ValueError as error:
            raise InputError(f"{self.recording.path}, line {first.line}: {error}") from None
        with np.errstate(all="ignore"):
            level = 10 * np.log10(np.mean(10 ** (np.fromiter(self._bins(sweep), float) / 10)))
        return (first.line, *stamp, level if np.isfinite(level) else math.nan)

    def _bins(self, sweep: dict[float, _Hop]) -> Iterator[float]:
        """NaN for one that is lost, since a mean of the others would be a step in the level."""
        for low, wanted in self.wanted.items():
            fields = sweep[low].bins.split(",", wanted.stop) if low in sweep else []
            try:
                yield from [float(fields[i]) for i in wanted]
            except (IndexError, ValueError):  # The line is cut short, or holds Windows' -1.#J.
                yield math.nan


def open_sweeps(recording: Recording, warn: Warn) -> Stream:
    with closing(_sweeps(recording, warn)) as sweeps:
        hops = list(max(islice(sweeps, 2), key=len).values())  # The first may begin midway.
    low, high = recording.band or (0, math.inf)
    wanted = {hop.low: bins for hop in hops if (bins := _within(hop, low, high))}
    covered = min(hop.low for hop in hops), max(hop.high for hop in hops)
    named = f"band [{low:.12g}, {high:.12g}] Hz", f"{covered[0]:.12g} to {covered[1]:.12g} Hz"
    if not wanted:
        raise InputError(f"{recording.path}: {named[0]} holds no bin of the log's {named[1]}")
    if recording.band and (low < covered[0] - hops[0].step or high > covered[1] + hops[0].step):
        warn(f"{recording.path}: {named[0]} reaches past the log's {named[1]}")
    count = sum(map(len, wanted.values()))
    name = f"rtl_power levels in dB, over {count:,} bins"
    known = Metadata(name, "", "the sweeps' times", "the first sweep", channels=("0",), levels=True)
    return open_timed(recording, _Log(recording, wanted, warn).rows, True, known, warn)


def _within(hop: _Hop, low: float, high: float) -> range:
    """A band narrower than a bin, and between two, takes the nearer."""
    first, last = (low - hop.low) / hop.step, (min(high, hop.high) - hop.low) / hop.step
    if high - low < hop.step:
        first = last = round((first + (high - hop.low) / hop.step) / 2)
    return range(max(math.ceil(first - 1e-6), 0), min(math.floor(last + 1e-6) + 1, hop.width))
