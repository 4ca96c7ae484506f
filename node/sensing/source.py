"""What a node asks of its sensor. Window w covers [w, w + 1) window lengths after time 0."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from sensemble.laws import Floats, Law
from sensemble.protocol.messages import NoiseFit

Warn = Callable[[str], None]

# No source returns more windows than this in one block.
MAX_BLOCK_WINDOWS = 32_768


@dataclass(frozen=True)
class Calibration:
    law: Law | None  # None when the sensor is of no use, such as a flat channel
    window_seconds: float
    fit: NoiseFit | None = None


@dataclass(frozen=True)
class StatisticBlock:
    """The statistics of consecutive windows. NaN marks a window with nothing to report."""

    first: int
    statistics: Floats


Block = StatisticBlock


class Source(Protocol):
    """Called from one thread, in this order. Any call may block, or raise InputError."""

    def open(self) -> float | None:
        """Return the Unix time of the first sample, or None if the source has no such clock."""

    def calibrate(self, origin: float | None) -> Calibration:
        """Learn the noise. `origin` is the Unix time of time 0, if any node has a clock."""

    def read(self, first: int) -> StatisticBlock | None:
        """Return the next windows, or None past the end.

        `first` is the earliest window still wanted; it never precedes the end of the last
        block. A block never starts before `first`. Windows that it skips are missing.
        """

    def close(self) -> None:
        """Release the file or pipe."""
