"""decisions.csv and events.csv: appended as the run goes, and picked up again after a restart."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sensemble.errors import InputError, RunError
from sensemble.fusion.events import Event
from sensemble.fusion.judge import Decisions
from sensemble.laws import Floats

DECISIONS_HEADER = "window,time_s,statistic,threshold,decision,reporting,epoch\n"
EVENTS_HEADER = "start_s,end_s,first_window,last_window,alarms,peak_statistic\n"


@dataclass(frozen=True, eq=False)
class Rows:
    """Consecutive rows of decisions.csv. Statistic and threshold are NaN where nobody reported."""

    first: int
    statistics: Floats
    thresholds: Floats
    alarms: NDArray[np.bool_]
    reporting: NDArray[np.int64]
    epochs: NDArray[np.int64]

    @property
    def windows(self) -> NDArray[np.int64]:
        return self.first + np.arange(len(self.alarms))

    @staticmethod
    def empty(first: int, stop: int, epoch: int) -> "Rows":
        blank, zeros = np.full(stop - first, np.nan), np.zeros(stop - first, np.int64)
        return Rows(first, blank, blank, zeros > 0, zeros, zeros + epoch)

    @staticmethod
    def of(made: Decisions) -> "Rows":
        if not made.reporters:
            return Rows.empty(made.first, made.stop, made.plan.epoch)
        same = made.rule.point.threshold, len(made.reporters), made.plan.epoch
        thresholds, reporting, epochs = (np.full(len(made.statistics), each) for each in same)
        return Rows(made.first, made.statistics, thresholds, made.alarms, reporting, epochs)


def seconds_at(window: int, window_seconds: float) -> float:
    return round(window * window_seconds, 9)


def read_decisions(path: Path) -> Iterator[Rows]:
    """Every whole row, in blocks. A last line without its line end is torn, and is left out."""
    with path.open("rb") as file:
        header, first = file.readline().replace(b"\r", b""), 0
        if not DECISIONS_HEADER.encode().startswith(header):
            raise InputError(f"{path}: line 1: is not the header {DECISIONS_HEADER.strip()}")
        while (lines := file.readlines(2**21)) and lines[0].endswith(b"\n"):
            del lines[len(lines) - (not lines[-1].endswith(b"\n")) :]
            try:
                table = _parsed(lines, first)
            except ValueError:
                bad = next(k for k, line in enumerate(lines) if not _is_row(line, first + k))
                raise InputError(
                    f"{path}: line {first + bad + 2}: is not the row of window {first + bad}"
                ) from None
            counts = table[:, 5:].astype(np.int64)
            yield Rows(first, table[:, 2], table[:, 3], table[:, 4] == 1, *counts.T)
            first += len(lines)


def _parsed(lines: Sequence[bytes], first: int) -> Floats:
    text = b"".join(lines).replace(b",,,,", b",nan,nan,nan,").decode("ascii")
    if not text.strip():
        raise ValueError("blank")
    table = np.loadtxt(text.splitlines(), delimiter=",", ndmin=2, comments=None)
    if table.shape[1] != 7 or not np.array_equal(table[:, 0], np.arange(len(lines)) + first):
        raise ValueError("not consecutive rows")
    return table


def _is_row(line: bytes, window: int) -> bool:
    try:
        _parsed([line], window)
    except ValueError:
        return False
    return True


class _AppendedFile:
    """Unbuffered, so that what a heartbeat acknowledges outlives this process."""

    def __init__(self, path: Path, header: str, keep: bool) -> None:
        self._path = path
        try:
            self._file = path.open("a+b" if keep else "wb", buffering=0)
            if keep:
                self._file.truncate(self._whole_lines())
            empty = self._file.seek(0, os.SEEK_END) == 0
        except OSError as error:
            raise write_error(path, error) from None
        if empty:
            self.write(header)

    def _whole_lines(self) -> int:
        end = self._file.seek(0, os.SEEK_END)
        while end > 0:
            start = self._file.seek(max(end - 4_096, 0))
            if (cut := self._file.read(end - start).rfind(b"\n")) >= 0:
                return start + cut + 1
            end = start
        return 0

    def write(self, text: str) -> None:
        data = memoryview(text.encode())
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise write_error(self._path, error) from None

    def close(self) -> None:
        self._file.close()


def write_error(path: Path, error: OSError) -> RunError:
    return RunError(f"cannot write {path}: {error.strerror}. What was written before is kept")


class DecisionLog:
    """Events follow from decisions, so a restart keeps decisions.csv and rewrites events.csv."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "decisions.csv"
        self._decisions = _AppendedFile(self.path, DECISIONS_HEADER, keep=True)
        self._events = _AppendedFile(folder / "events.csv", EVENTS_HEADER, keep=False)

    def add_decisions(self, decisions: Decisions) -> None:
        windows = range(decisions.first, decisions.stop)
        times = np.round(np.array(windows) * decisions.plan.window_seconds, 9).tolist()
        threshold, values = decisions.rule.point.threshold, decisions.statistics.tolist()
        tail = f"{len(decisions.reporters)},{decisions.plan.epoch}\n"
        # Few sums occur, so each is formatted once.
        ends = {
            value: f"{value!r},{threshold!r},{value > threshold:d},{tail}" for value in set(values)
        }
        if not decisions.reporters:
            ends = dict.fromkeys(ends, f",,,{tail}")
        rows = zip(windows, times, values, strict=True)
        self._decisions.write("".join([f"{w},{t!r},{ends[value]}" for w, t, value in rows]))

    def add_events(self, events: Sequence[Event], window_seconds: float) -> None:
        self._events.write(
            "".join(
                f"{seconds_at(e.first, window_seconds)},{seconds_at(e.last + 1, window_seconds)},"
                f"{e.first},{e.last},{e.alarms},{e.peak!r}\n"
                for e in events
            )
        )

    def close(self) -> None:
        self._decisions.close()
        self._events.close()
