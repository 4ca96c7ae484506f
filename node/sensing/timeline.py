"""Put a pipe's windows on the wall clock's grid. No I/O: chunks and arrival times go in.

Windows are numbered from the pipe's first sample, and the numbers run on from one writer to the
next. A writer may begin with a backlog, so its samples are held until they arrive steadily. Then
window w begins at Unix time (`base` + w) window lengths. Samples that never stop gaining on the
clock are a file, and are only counted.
"""

import math
from collections import deque

from sensemble.node.readers.stream import Chunk
from sensemble.node.sensing.clock import SampleClock
from sensemble.node.sensing.meter import Gauge, Meter
from sensemble.node.sensing.plan import WindowPlan
from sensemble.node.sensing.source import Warn
from sensemble.node.sensing.whitening import WHITENING_SAMPLES
from sensemble.node.sensing.windows import Windows

# Corrections beyond this many seconds, plus this share of the time run, are no crystal's drift.
_MOST_SLIP, _MOST_DRIFT = 0.25, 1e-3
# A wrong sample rate slips all the time, and is mentioned only this often.
_REPEAT_SECONDS = 3_600.0
# The older part of a greater backlog is measured before it can be dated to within a window.
_MOST_HELD_SAMPLES = 1 << 22
# A pipe that pauses after its first burst is judged by that alone after this many seconds. If the
# burst went further than the second number past the calibration, it is a file once as long again.
_PAUSE_SECONDS, _LONG_BURST_SECONDS = 2.0, 10.0


class Timeline:
    def __init__(
        self, plan: WindowPlan, gauge: Gauge, warn: Warn, calibrate_seconds: float
    ) -> None:
        self.plan, self._gauge, self._warn = plan, gauge, warn
        self.base: int | None = None  # None while only the sample count tells the time
        self.dated = False  # whether it has been settled if there is a base
        self._calibration = calibrate_seconds  # samples that need no date
        whiten = calibrate_seconds * plan.recording.whiten
        self._whitening = min(int(whiten * plan.rate), WHITENING_SAMPLES)
        self._end = 0  # one past the latest window
        self._latest = -math.inf  # the wall clock's last reading
        self._expect_writer()

    @property
    def withholding(self) -> bool:
        """Whether samples may be arriving that give no windows yet."""
        return self.judging or self.clock.seconds * self.plan.rate < self.plan.blank

    def feed(self, chunk: Chunk, now: float) -> list[Windows]:
        self._follow_wall_clock(now)
        clock = self.clock
        new_slot = clock.observe((chunk.index + len(chunk.samples)) / self.plan.rate, now)
        self._held.append(chunk)
        self._held_samples += len(chunk.samples)
        if self.judging and clock.endless:
            self.count()
        elif self.judging and clock.seconds >= self._calibration and clock.steady:
            self._anchor()
        elif not self.judging and new_slot and self.base is not None:
            self.count() if clock.racing else self._steer()
        return self._release()

    def wait(self, now: float) -> list[Windows]:
        """Time passes with no samples."""
        self._follow_wall_clock(now)
        burst, pause = self.clock.seconds - self._calibration, now - self.clock.last_arrival
        if self.judging and 0 <= burst <= _LONG_BURST_SECONDS and pause >= _PAUSE_SECONDS:
            self._anchor()
        elif self.judging and burst > _LONG_BURST_SECONDS <= pause:
            self.count()
        return self._release()

    def finish(self) -> list[Windows]:
        """The writer has gone."""
        if not self.clock.seconds:
            return []
        if self.judging:
            was_a_file = self.base is None and self.clock.seconds > 2 * self.clock.elapsed
            calibrated = self.clock.seconds >= self._calibration
            self.count() if was_a_file and calibrated else self._anchor()
        self._whiten()
        windows = self._release()
        windows += self._noted(list(self._meter.finish()) if self._meter else [])
        self._calibration = 0.0
        self._expect_writer()
        return windows

    def count(self) -> None:
        """The pipe is not live."""
        self.base, self.dated, self.judging = None, True, False
        self._warn(
            "the pipe runs much faster than real time, so its windows are timed by counting "
            "samples, not by the wall clock; check sample_rate, or read a file as a file"
        )

    def overdue(self, now: float, grace: float) -> int | None:
        """The windows before this one should have come by now."""
        if self.base is None:
            return None
        waited = now - self.clock.usual_pause - grace
        return math.floor(waited / self.plan.window_seconds) - self.base

    def _expect_writer(self) -> None:
        self.clock = SampleClock()
        self.judging = True  # whether this writer is live
        self._meter: Meter | None = None
        self._held: deque[Chunk] = deque()
        self._held_samples = 0
        self._first = self._end  # where this writer's windows begin, if they are counted
        self._start = self._checked_start = math.nan  # Unix times of its sample 0
        self._checked_after = 0.0  # seconds into this writer, from which a slip is counted

    def _release(self) -> list[Windows]:
        if self._held_samples >= self._whitening:
            self._whiten()
        windows: list[Windows] = []
        while self._held and not self._whitening and self._may_go(self._held[0]):
            chunk = self._held.popleft()
            self._held_samples -= len(chunk.samples)
            # Where there is a grid already, a window that cannot be put on it is better missing.
            if not (self.judging and self.base is not None):
                windows += self._metered().feed(chunk)
        return self._noted(windows)

    def _may_go(self, chunk: Chunk) -> bool:
        for_calibration = chunk.index + len(chunk.samples) <= self._calibration * self.plan.rate
        return not self.judging or for_calibration or self._held_samples > _MOST_HELD_SAMPLES

    def _noted(self, windows: list[Windows]) -> list[Windows]:
        self._end = max(self._end, windows[-1].end) if windows else self._end
        return windows

    def _metered(self) -> Meter:
        if self._meter is None:
            self._meter = Meter(self.plan, self._gauge, self._first_second(), live=True)
        return self._meter

    def _first_second(self) -> float:
        """When this writer's sample 0 was taken, in seconds after window 0 began."""
        if self.base is None:
            return self._first * self.plan.window_seconds
        return self._start - self.base * self.plan.window_seconds

    def _whiten(self) -> None:
        if count := self._whitening:
            noise = (Chunk(c.index, c.samples[: max(count - c.index, 0)]) for c in self._held)
            self.plan = self.plan.whitened(map(self._gauge.scaled, noise), self._warn)
            self._whitening = 0

    def _anchor(self) -> None:
        self.dated, self.judging = True, False
        self._start = self._checked_start = self.clock.anchor()
        if self.base is None:
            # Rounding up discards part of a window; rounding down would need samples now gone.
            self.base = math.ceil(self._start / self.plan.window_seconds) - self._first
        if self._meter:
            self._meter.move(self._first_second())

    def _follow_wall_clock(self, now: float) -> None:
        """A clock that is set back moves the grid. One set forward just leaves a gap."""
        step, self._latest = now - self._latest, now
        if step < 0:
            self.clock.shift(step)
            self._start, self._checked_start = self._start + step, self._checked_start + step
            if self.base is not None:
                self.base += round(step / self.plan.window_seconds)
        if step < -self.plan.settings.timeout / 2:
            self._warn(
                f"the clock was set back by {-step:,.1f} s; "
                "times that the network has already decided are not decided again"
            )

    def _steer(self) -> None:
        self._start = self.clock.steered(self._start, self.plan.window_seconds)
        self._metered().move(self._first_second())
        slip, elapsed = self._start - self._checked_start, self.clock.elapsed - self._checked_after
        if abs(slip) > _MOST_SLIP + _MOST_DRIFT * elapsed and elapsed >= 0:
            self._checked_after = self.clock.elapsed + _REPEAT_SECONDS
            self._warn(_slip_warning(slip))
        if elapsed < 0:
            self._checked_start = self._start


def _slip_warning(slip: float) -> str:
    behind = "samples were dropped, sample_rate is too high, or the clock was set forward"
    return (
        f"the pipe is {abs(slip):,.1f} s {'behind' if slip > 0 else 'ahead of'} the wall clock "
        f"({behind if slip > 0 else 'sample_rate may be too low'}); windows follow the wall clock"
    )
