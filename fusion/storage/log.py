"""The rows of decisions.csv, or of a lasting network's daily files."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sensemble.errors import InputError
from sensemble.fusion.judge import Decisions
from sensemble.fusion.storage import digits
from sensemble.fusion.storage.clock import RunClock
from sensemble.fusion.storage.digits import Fields, Integers
from sensemble.fusion.storage.files import (
    DAILY_FILES,
    DECISIONS_FILE,
    AppendedFile,
    remove_file,
    whole_lines,
)
from sensemble.laws import Floats
from sensemble.results import LARGEST, Count

DECISIONS_HEADER = "window,time_s,statistic,threshold,decision,reporting,epoch\n"
# More undecided windows in a row than this get no rows. This many take about 2 MB.
LONGEST_LISTED_GAP = 100_000
# Fewer rows than this are formatted sooner one by one.
_FEW_ROWS = 200
_DAY = 86_400


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows in order of window. Statistic and threshold are NaN where nobody reported."""

    windows: Integers
    statistics: Floats
    thresholds: Floats
    alarms: NDArray[np.bool_]
    reporting: Integers
    epochs: Integers

    def __len__(self) -> int:
        return len(self.windows)

    def __getitem__(self, part: slice) -> "Rows":
        return Rows(*(column[part] for column in vars(self).values()))

    @staticmethod
    def undecided(first: int, stop: int, epoch: int) -> "Rows":
        blank, zeros = np.full(stop - first, np.nan), np.zeros(stop - first, np.int64)
        return Rows(np.arange(first, stop), blank, blank, zeros > 0, zeros, zeros + epoch)

    @staticmethod
    def of(made: Decisions) -> "Rows":
        windows = np.arange(made.first, made.stop)
        same = made.rule.point.threshold, len(made.reporters), made.plan.epoch
        thresholds, reporting, epochs = (np.full(len(windows), each) for each in same)
        return Rows(windows, made.statistics, thresholds, made.alarms, reporting, epochs)


@dataclass
class Gap:
    """The undecided windows since the last report. Their rows wait until it proves to be short."""

    length: Count = 0
    left_out: Count = 0  # windows that got no row, in this gap and all before
    held: list[tuple[Count, Count, Count]] = field(default_factory=list)  # first, stop, epoch

    def rows(self, decisions: Decisions) -> list[Rows]:
        """The rows that are due once these windows are decided."""
        if decisions.reporters:
            self.length = 0
            return [*self.release(), Rows.of(decisions)]
        first, epoch = decisions.first, decisions.plan.epoch
        self.length += decisions.stop - first
        if self.held and self.held[-1][2] == epoch:
            first = self.held.pop()[0]
        self.held.append((first, decisions.stop, epoch))
        if self.length > LONGEST_LISTED_GAP:
            self.left_out += sum(stop - first for first, stop, _ in self.held)
            self.held = []
        return []

    def release(self) -> list[Rows]:
        held, self.held = self.held, []
        return [Rows.undecided(*span) for span in held]


class DecisionLog:
    """With `keep_days` it writes a file for each UTC day, and removes those past that age."""

    def __init__(self, folder: Path, keep_days: float | None) -> None:
        self._folder, self._keep_days = folder, keep_days
        files = decision_files(folder) or [folder / DECISIONS_FILE] * (keep_days is None)
        self._file = AppendedFile(files[-1], DECISIONS_HEADER) if files else None
        self._next_look = 0  # the window at which a day begins, or one expires

    @property
    def end(self) -> tuple[str, int]:
        """The latest file's name and size."""
        return (self._file.path.name, self._file.size) if self._file else ("", 0)

    def add(self, rows: Rows, clock: RunClock) -> None:
        """Rows that share their threshold, reporters and epoch."""
        while self._keep_days is not None and rows.windows[-1] >= self._next_look:
            due = int(rows.windows.searchsorted(self._next_look))
            self._write(rows[:due], clock)
            rows = rows[due:]
            self._turn_day(int(rows.windows[0]), clock, self._keep_days)
        self._write(rows, clock)

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _write(self, rows: Rows, clock: RunClock) -> None:
        if self._file and len(rows):
            self._file.write(_lines(rows, clock))

    def _turn_day(self, window: int, clock: RunClock, keep_days: float) -> None:
        origin = clock.origin or 0.0
        # A window that starts at midnight, to within rounding, belongs to the new day.
        now = (origin + window * clock.window_seconds + 1e-6) / _DAY
        path, oldest = self._folder / _daily_name(now), _daily_name(now - keep_days)
        if self._file is None or self._file.path != path:
            self.close()
            self._file = AppendedFile(path, DECISIONS_HEADER)
        for old in self._folder.glob(DAILY_FILES):
            if old.name < oldest:
                remove_file(old)
        due = min(math.floor(now) + 1, math.floor(now - keep_days) + 1 + keep_days)
        windows = (due * _DAY - origin - 1e-6) / clock.window_seconds
        self._next_look = max(math.ceil(windows), window + 1)


def _daily_name(unix_days: float) -> str:
    day = date(1970, 1, 1) + timedelta(math.floor(min(max(unix_days, -700_000), 2_900_000)))
    return f"decisions-{day.isoformat()}.csv"


def _lines(rows: Rows, clock: RunClock) -> bytes:
    threshold, times = float(rows.thresholds[0]), clock.seconds(rows.windows)
    tail = f"{rows.reporting[0]},{rows.epochs[0]}\n"
    middle = f",{threshold!r},"

    def ending(value: float) -> str:
        return (
            f",,,,{tail}"
            if math.isnan(value)
            else f",{value!r}{middle}{value > threshold:d},{tail}"
        )

    if len(rows) < _FEW_ROWS:
        each = zip(rows.windows.tolist(), times.tolist(), rows.statistics.tolist(), strict=True)
        return "".join([f"{w},{time!r}{ending(value)}" for w, time, value in each]).encode()
    endings = digits.few(rows.statistics, ending)
    return digits.joined([digits.integers(rows.windows), b",", *digits.decimals(times), endings])


def decision_files(folder: Path) -> list[Path]:
    """In order of time. A network that was made lasting later has both kinds."""
    return [*folder.glob(DECISIONS_FILE), *sorted(folder.glob(DAILY_FILES))]


def read_folder(folder: Path, window: int = 0) -> Iterator[Rows]:
    """The rows of all its files, from a little before this window on."""
    for path in decision_files(folder):
        with contextlib.suppress(FileNotFoundError):  # it has just expired
            yield from read_decisions(path, _offset_before(path, window) if window else 0)


def _offset_before(path: Path, window: int) -> int:
    low, high = 0, path.stat().st_size
    with path.open("rb") as file:
        while high - low > 2**12:
            middle = file.seek((low + high) // 2) + len(file.readline(1_000))
            found, comma, _ = file.readline(1_000).partition(b",")
            if comma and found.isdigit() and int(found) <= window:
                low = middle
            else:
                high = middle
    return low


def read_decisions(path: Path, offset: int = 0) -> Iterator[Rows]:
    """Every whole row from this byte on, in blocks."""
    line, last = 2, -1
    for block in whole_lines(path, (DECISIONS_HEADER,), offset):
        try:
            rows = _parsed(block, last)
        except ValueError:
            good, last = _good_rows(block, last)
            place = (
                f"line {line + good - 1} after byte {offset}" if offset else f"line {line + good}"
            )
            what = f"the row of window {last + 1}" if line + good > 2 else "a row of decisions"
            raise InputError(f"{path}: {place}: is not {what}") from None
        yield rows
        line, last = line + len(rows), int(rows.windows[-1])


def _parsed(lines: bytes, after: int) -> Rows:
    fields = Fields(lines, 7)
    windows, (endings, which) = fields.integers(0), fields.distinct(2, 6)
    filled = [b"nan,nan,0" + each[2:] if each.startswith(b",,,") else each for each in endings]
    table = np.loadtxt(filled, delimiter=",", ndmin=2, comments=None, encoding="ascii")
    counts = table[:, 2:]
    if np.any(np.abs(table) > LARGEST) or not np.all((counts >= 0) & (counts < 2**53)):
        raise ValueError("a number that no run writes")
    if np.any(np.diff(windows, prepend=after) <= 0):
        raise ValueError("not in order")
    columns = *table.T[:2], table[:, 2] == 1, *table.T[3:].astype(np.int64)
    return Rows(windows, *(column.take(which) for column in columns))


def _good_rows(lines: bytes, last: int) -> tuple[int, int]:
    """How many rows precede the first bad one, and the window of the last of them."""
    each = lines.splitlines(keepends=True)
    good, bad = 0, len(each)
    while bad - good > 1:
        middle = (good + bad) // 2
        try:
            last, good = int(_parsed(b"".join(each[good:middle]), last).windows[-1]), middle
        except ValueError:
            bad = middle
    return good, last
