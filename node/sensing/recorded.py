"""A sensor whose samples are in a file: one pass to learn the noise, another to report."""

import math
from dataclasses import replace

import numpy as np

from sensemble.errors import InputError
from sensemble.node.readers import open_stream, reading_of
from sensemble.node.sensing.calibration import (
    FEWEST_WINDOWS,
    MOST_WINDOWS,
    Learner,
    Learnt,
    Scaling,
)
from sensemble.node.sensing.cursor import Cursor
from sensemble.node.sensing.meter import Gauge
from sensemble.node.sensing.noise import Fitter
from sensemble.node.sensing.plan import plan_for
from sensemble.node.sensing.source import Block, Calibration, Warn
from sensemble.node.sensing.whitening import WHITENING_SAMPLES
from sensemble.node.sensing.windows import Windows, usable
from sensemble.recording import Reading
from sensemble.settings import MAX_WINDOWS, Sensor, Settings

# With no quiet stretch, the noise is sought in this many samples, but in no fewer windows than
# this, so that a long file is not read twice.
_SEARCH_SAMPLES, _SEARCH_WINDOWS = 1 << 26, 1_000
# A quiet stretch may overhang the file by this share of its length without a warning.
_SLIVER = 0.02
# With less of it than this in the file, it is more likely a mistake than a short recording.
_LEAST_OVERLAP = 0.25
_LATE_START_SECONDS = 3_600


class RecordedSource:
    """Implements Source."""

    def __init__(self, sensor: Sensor, settings: Settings, warn: Warn) -> None:
        assert sensor.recording is not None
        self._recording, self._snr, self._settings = sensor.recording, sensor.snr, settings
        self._warn = warn
        self._gauge = Gauge(self._warn)
        self._opened = False
        self.reading: Reading | None = None
        self._pass: tuple[Cursor, Scaling] | None = None

    def open(self) -> float | None:
        self._stream = open_stream(self._recording, self._warn)
        self._opened = True
        self.reading = reading_of(self._stream)
        self._plan = plan_for(self._stream, self._recording, self._settings)
        return (
            self._stream.start if self._stream.absolute and self._recording.start is None else None
        )

    def calibrate(self, origin: float | None) -> Calibration:
        self._start = self._start_after(origin)
        quiet = self._recording.quiet
        if self._recording.whiten:
            since, until = quiet or (self._start, math.inf)
            samples = self._cursor().samples(since, until, WHITENING_SAMPLES)
            self._plan = self._plan.whitened(samples, self._warn)
        noise, span = self._quiet_windows(*quiet) if quiet else self._first_windows()
        if len(noise) < FEWEST_WINDOWS:
            self._warn(
                f"the channel is flat or missing from {span[0]:.6g} to {span[1]:.6g} s, where "
                "its noise is measured; this sensor is left out"
            )
            return Calibration(None, self._plan.window_seconds)
        fitter = Fitter(self._settings.false_alarm, self._snr, self._plan.most_dof)
        learner = Learner(self._plan, fitter, self._recording.track_seconds, self._warn)
        learnt = learner.learn(noise, span, estimated=quiet is None)
        self._gauge.release()
        self._plan.warn_of_settling(self._warn)
        self._warn_of_start()
        self._pass = self._cursor(), self._scaling_from_start(learnt)
        return Calibration(learnt.law, self._plan.window_seconds, learnt.fit)

    def read(self, first: int) -> Block | None:
        if self._pass is None:
            return None
        cursor, scaling = self._pass
        if scaling.floor is None:  # a tracked floor depends on everything before
            cursor.jump(first)
        while (measured := cursor.next()) is not None:
            if (block := scaling.block(measured, first)) is not None:
                return block
        return None

    def close(self) -> None:
        if self._opened:
            self._stream.close()

    def _cursor(self) -> Cursor:
        return Cursor(self._stream, self._plan, self._gauge, self._start)

    def _start_after(self, origin: float | None) -> float:
        """The run time of the first sample."""
        if self._recording.start is not None:
            return self._recording.start
        if not self._stream.absolute:
            return self._stream.start
        return 0.0 if origin is None else self._stream.start - origin

    def _warn_of_start(self) -> None:
        start = self._start
        if start < -self._plan.window_seconds / 2:
            self._warn(f"the {-start:.6g} s before time 0 are not decided; `start` moves the file")
        elif start > _LATE_START_SECONDS and self._recording.start is None:
            self._warn(f"the file starts {start:.6g} s after time 0; `start` moves it")

    def _quiet_windows(self, since: float, until: float) -> tuple[Windows, tuple[float, float]]:
        seconds, cursor = self._plan.window_seconds, self._cursor()
        first = math.ceil(max(since / seconds, -MAX_WINDOWS) - 1e-3)
        end = math.floor(min(until / seconds, MAX_WINDOWS) + 1e-3)
        cursor.jump(first)
        noise, _ = _collect(cursor, first, end, MOST_WINDOWS)
        span = max(since, self._start), cursor.reach(until)
        named, share = f"quiet [{since:g}, {until:g}] s", (span[1] - span[0]) / (until - since)
        if share < _LEAST_OVERLAP:
            raise InputError(
                f"{named} lies {'mostly ' * (share > 0)}outside {self._recording.path}, which "
                f"covers {self._start:.6g} to {cursor.reach(math.inf):.6g} s"
            )
        if share < 1 - _SLIVER:
            self._warn(
                f"{named} is partly outside the file; using {span[0]:.6g} to {span[1]:.6g} s"
            )
        self._check_length(named, span, len(noise))
        return noise, span

    def _first_windows(self) -> tuple[Windows, tuple[float, float]]:
        most = min(max(int(_SEARCH_SAMPLES / self._plan.length), _SEARCH_WINDOWS), MOST_WINDOWS)
        cursor = self._cursor()
        noise, end = _collect(cursor, -MAX_WINDOWS, MAX_WINDOWS, most)
        until = end * self._plan.window_seconds if len(noise) == most else math.inf
        span = self._start, cursor.reach(until)
        self._check_length(self._recording.path, span, len(noise))
        return noise, span

    def _check_length(self, named: str, span: tuple[float, float], windows: int) -> None:
        """Tell a stretch that could never hold enough windows from one that is flat."""
        plan = self._plan
        settled = self._start + plan.blank / plan.rate
        needed = max(settled - span[0], 0) + (FEWEST_WINDOWS + 1) * plan.window_seconds
        if windows < FEWEST_WINDOWS and span[1] - span[0] < needed:
            raise InputError(
                f"{named} gives {span[1] - span[0]:.6g} s of samples; learning the noise takes "
                f"at least {needed:.6g} s, and many times that to do it well"
            )

    def _scaling_from_start(self, learnt: Learnt) -> Scaling:
        """Follow the floor backwards from the quiet stretch, to know it where the file starts."""
        floor = learnt.floor_at_start
        if floor is not None and not learnt.fit.estimated:
            end = math.floor(learnt.fit.quiet_from / self._plan.window_seconds)
            before, _ = _collect(self._cursor(), -MAX_WINDOWS, end, MOST_WINDOWS)
            floor.follow(np.flip(before.energies))
            floor.turn()
        return replace(learnt.scaling, floor=floor)


def _collect(cursor: Cursor, first: int, end: int, most: int) -> tuple[Windows, int]:
    """Up to `most` usable windows from `first` to before `end`, and the window after the last."""
    kept: list[Windows] = []
    reached = first
    while most > 0 and reached < end and (measured := cursor.next()) is not None:
        part = measured.between(first, end)
        present = np.flatnonzero(~np.isnan(part.energies))[:most]
        most -= len(present)
        reached = measured.end if most else part.first + int(present[-1]) + 1
        if len(present):
            kept.append(part.between(first, reached))
    return usable(kept), reached
