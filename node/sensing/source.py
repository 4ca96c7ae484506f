"""What a node asks of its sensor. Window w covers [w, w + 1) window lengths after time 0."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

from sensemble.laws import Floats, Law
from sensemble.protocol.messages import NoiseFit
from sensemble.recording import Reading

Warn = Callable[[str], None]
Health = Literal["ok", "calibrating", "silent", "deaf"]

# No source returns more windows than this in one block.
MAX_BLOCK_WINDOWS = 32_768


@dataclass(frozen=True)
class Calibration:
    law: Law | None  # None when the sensor is of no use, such as a flat channel
    window_seconds: float
    fit: NoiseFit | None = None
    pending: bool = False  # a live sensor has no law now, but one may come


@dataclass(frozen=True)
class Condition:
    """What a live source has become. The statistics that follow it are under this calibration."""

    health: Health
    calibration: Calibration
    origin: float | None  # the Unix time at which its window 0 begins
    reading: Reading | None = None


@dataclass(frozen=True)
class StatisticBlock:
    """The statistics of consecutive windows. NaN marks a window with nothing to report."""

    first: int
    statistics: Floats


class Source(Protocol):
    """Called from one thread, in this order. Any call may block, or raise InputError.

    One that reads a recording also has `reading`, which says how.
    """

    def open(self) -> float | None:
        """Return the Unix time of the first sample, or None if the source has no such clock."""

    def calibrate(self, origin: float | None) -> Calibration:
        """Learn the noise. `origin` is the Unix time of time 0, if any node has a clock."""

    def read(self, first: int) -> StatisticBlock | Condition | None:
        """Return the next windows, or None past the end, or a live source's news.

        `first` is the earliest window still wanted; it never precedes the end of the last
        block. A block never starts before `first`. Windows that it skips are missing.
        """

    def close(self) -> None:
        """Release the file or pipe."""


@runtime_checkable
class Relearning(Protocol):
    def relearn(self) -> None:
        """Drop the law, and learn another from the windows to come."""
