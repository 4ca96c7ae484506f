"""From a window's number to its time, and clock.json, which keeps that across a restart."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from sensemble.fusion.storage.digits import Integers
from sensemble.fusion.storage.files import CLOCK_FILE
from sensemble.laws import Floats
from sensemble.results import Positive, Real, Record, checked, read_json


class RunClock(Record):
    window_seconds: Positive = 1.0
    origin: Real | None = None  # the Unix time of time 0

    def seconds(self, windows: Integers) -> Floats:
        return np.round(windows * self.window_seconds, 9)

    def unix(self, seconds: float) -> float | None:
        return None if self.origin is None else round(self.origin + seconds, 6)


def read_clock(folder: Path) -> RunClock:
    path = folder / CLOCK_FILE
    return checked(RunClock, read_json(path), path) if path.exists() else RunClock()


def utc(unix: float | None) -> str | None:
    """ISO 8601. None also for a time that no calendar holds."""
    if unix is None or not -62e9 < unix < 253e9:
        return None
    return datetime.fromtimestamp(unix, UTC).isoformat(timespec="microseconds")[:-6] + "Z"
