"""A sensor whose samples arrive on a pipe as they are taken."""

import math
from dataclasses import replace

import numpy as np

from sensemble.errors import InputError, RunError
from sensemble.node.sensing.learning import Learner
from sensemble.node.sensing.pipe_reader import PipeReader
from sensemble.node.sensing.source import Calibration, Condition, Health, StatisticBlock, Warn
from sensemble.node.sensing.windows import Windows
from sensemble.recording import Reading
from sensemble.settings import Sensor, Settings

# A pipe needs this long, beyond its calibration, to load its filters and be timed.
_START_SECONDS = 6.0
# No epoch can end while a source is opening, so in a lasting network it takes no longer than this.
_LONGEST_OPENING = 12.0


class LiveSource:
    """Implements Source. Warnings come from the caller's thread, never from the pipe's.

    In a lasting network, or when `patience` runs out, it opens without a law, and `read` later
    gives a Condition that has one.
    """

    def __init__(
        self,
        sensor: Sensor,
        settings: Settings,
        warn: Warn,
        patience: float | None = None,
        pipe: PipeReader | None = None,
        witnessed: bool = False,
    ) -> None:
        self._witnessed = witnessed
        assert sensor.recording is not None
        self._recording, self._snr, self._settings = sensor.recording, sensor.snr, settings
        self._warn, self._patience = warn, patience
        self._name = "standard input" if sensor.recording.path == "-" else sensor.recording.path
        self._pipe = pipe or PipeReader(sensor.recording, settings)
        self._learner: Learner | None = None
        self._block: StatisticBlock | None = None  # in the pipe's window numbers
        self._shift: int | None = None  # from those to the source's, once the pipe is dated
        self._base: int | None = None  # the timeline's, when `_origin` was last worked out
        self._origin: float | None = None
        self._told: Condition | None = None
        self._reading: Reading | None = None
        self._heard_at = self._pipe.monotonic()  # when there last was a sign of life
        opening = sensor.recording.calibrate_seconds + _START_SECONDS
        self._overdue_at = self._heard_at + (
            min(opening, _LONGEST_OPENING) if settings.lasting else opening
        )
        self._silent = self._stalled = self._released = False

    @property
    def reading(self) -> Reading | None:
        """None until the pipe has been timed."""
        stated, timeline = self._pipe.reading, self._pipe.timeline
        if self._reading is None and stated and timeline and timeline.dated:
            if (base := timeline.base) is None:
                self._reading = replace(stated, start_from="by counting samples")
            else:
                self._reading = replace(
                    stated, start=base * timeline.plan.window_seconds, dated=True
                )
        return self._reading

    def open(self) -> float | None:
        """Return the time of the first window after the calibration; None if the pipe races."""
        pipe, lasting = self._pipe, self._settings.lasting
        pipe.start()
        while (self._calibrating or not self._dated) and not self._goes_without():
            if not self._advance():
                raise RunError(f"{self._name} has ended") if lasting else self._ended_early()
            if pipe.monotonic() >= self._overdue_at and self._calibrating:
                if lasting:
                    break
                self._overdue_at = math.inf
                self._warn(
                    f"too few samples have come from {self._name} to calibrate on; "
                    "the network waits"
                )
        base = pipe.timeline.base if pipe.timeline else None
        if base is None or self._learner is None:
            return None
        return (base + self._learner.first) * self._window_seconds()

    def calibrate(self, origin: float | None) -> Calibration:
        self._origin = origin
        condition = self._condition()
        # All but a plain start is news that the answer to this call cannot carry.
        plain = not condition.calibration.pending and condition.health == "ok"
        self._told = replace(condition, origin=origin) if plain else None
        return condition.calibration

    def read(self, first: int) -> StatisticBlock | Condition | None:
        while (condition := self._condition()) == self._told:
            if self._block and self._shift is not None:
                block, self._block = self._block, None
                start = block.first + self._shift
                # The calibration's own windows are not reported as missing: they precede the start.
                begins = self._learner.first + self._shift if self._learner else 0
                if (skip := max(first - start, begins - start, 0)) < len(block.statistics):
                    return StatisticBlock(start + skip, block.statistics[skip:])
            left_out = not (condition.calibration.law or condition.calibration.pending)
            if left_out or not self._advance():
                return None
        self._told = condition
        return condition

    def relearn(self) -> None:
        if self._learner and not self._learner.calibrating:
            self._learner.relearn()
            self._block = None

    def close(self) -> None:
        self._pipe.stop()

    @property
    def _calibrating(self) -> bool:
        return self._learner is None or self._learner.calibrating

    @property
    def _dated(self) -> bool:
        return self._pipe.timeline is not None and self._pipe.timeline.dated

    def _window_seconds(self) -> float:
        """NaN while it hangs on a header that has not come."""
        if timeline := self._pipe.timeline:
            return timeline.plan.window_seconds
        rate = self._recording.true_sample_rate or self._recording.sample_rate or math.nan
        return self._settings.window_seconds or (self._settings.window_samples or 1) / rate

    def _goes_without(self) -> bool:
        """Whether to let the network start without this sensor."""
        if self._settings.lasting:
            return self._silent or bool(self._learner and self._learner.deaf)
        # In version 1 of the protocol, even a node with no law must know its window's length.
        if self._patience is None or math.isnan(self._window_seconds()):
            return False
        waited = self._pipe.monotonic() - max(self._heard_at, self._pipe.arrived_at)
        if out_of_patience := waited > self._patience and self._calibrating:
            self._warn(f"no samples come from {self._name}; the network goes on until they do")
        return out_of_patience

    def _ended_early(self) -> InputError:
        return InputError(
            f"the pipe ended after {self._pipe.seconds:.3g} s of samples, "
            f"within calibrate_seconds = {self._recording.calibrate_seconds:g}"
        )

    def _condition(self) -> Condition:
        self._place()
        learner, seconds, shift = self._learner, self._window_seconds(), self._shift
        if learner and learner.fit and shift is not None:
            fit = learner.fit._replace(
                quiet_from=learner.fit.quiet_from + shift * seconds,
                quiet_to=learner.fit.quiet_to + shift * seconds,
            )
            calibration = Calibration(learner.law, seconds, fit)
        else:
            pending = self._calibrating or shift is None
            calibration = Calibration(
                None, 1.0 if math.isnan(seconds) else seconds, pending=pending
            )
        return Condition(self._health(calibration), calibration, self._origin, self.reading)

    def _health(self, calibration: Calibration) -> Health:
        if not self._settings.lasting:
            return "ok"
        if self._silent:
            return "silent"
        if self._learner and self._learner.deaf:
            return "deaf"
        return "calibrating" if calibration.pending else "ok"

    def _place(self) -> None:
        """Number the windows from time 0, and follow that time when the wall clock is set back."""
        timeline = self._pipe.timeline
        if not (timeline and timeline.dated and self._learner):
            return
        base, seconds = timeline.base, timeline.plan.window_seconds
        shared = None if self._settings.lasting else self._origin
        if self._shift is None and base is not None and shared is not None:
            self._shift, self._base = round(base - shared / seconds), base
        elif self._shift is None:
            self._shift = 0 if base is None else -self._learner.first
        if base is not None and base != self._base:
            self._base, self._origin = base, (base - self._shift) * seconds

    def _advance(self) -> bool:
        """Wait a moment for windows, and measure them against the law. False at the end."""
        pipe = self._pipe
        try:
            measured = pipe.take(undated=self._calibrating) or self._give_up()
            if measured and pipe.timeline:
                self._learner = self._learner or Learner(
                    pipe.timeline.plan, self._snr, pipe.warnings.append, self._witnessed
                )
                self._measure(self._learner, measured)
            if self._settings.lasting:
                self._listen(measured)
            return measured is not None or not pipe.exhausted
        finally:
            while pipe.warnings:
                self._warn(pipe.warnings.popleft())

    def _measure(self, learner: Learner, measured: Windows) -> None:
        if len(fresh := measured.between(learner.end, measured.end)):
            self._block = learner.feed(fresh)
            self._stalled &= bool(np.isnan(fresh.energies[-1]))
        if learner.law and not self._released and self._pipe.timeline:
            self._released = True
            self._pipe.gauge.release()
            self._pipe.timeline.plan.warn_of_settling(self._pipe.warnings.append)

    def _give_up(self) -> Windows | None:
        """NaN for the latest window that is overdue, so that nobody waits for it."""
        lasting, grace = self._settings.lasting, self._settings.timeout / 2
        if self._learner is None or (self._calibrating and not lasting):
            return None
        overdue = self._pipe.overdue(grace)
        if overdue is None or overdue <= self._learner.end:
            return None
        if not (lasting or self._stalled):
            self._stalled = True
            self._warn("the pipe has stalled; the node does not report until it resumes")
        return Windows(overdue - 1, np.full(1, np.nan), np.full(1, np.nan))

    def _listen(self, measured: Windows | None) -> None:
        """A sensor is silent while it gives nothing usable, whether stalled, gone or flat."""
        pipe, timeline = self._pipe, self._pipe.timeline
        now, allowed = pipe.monotonic(), self._settings.timeout
        if measured and not np.isnan(measured.energies).all():
            self._heard_at = now
        elif timeline and timeline.withholding:
            self._heard_at = max(self._heard_at, pipe.arrived_at)
        if timeline:
            allowed += timeline.plan.window_seconds + timeline.clock.usual_pause
        was_silent, self._silent = self._silent, now > self._heard_at + allowed
        if self._silent and not was_silent:
            flows = now < pipe.arrived_at + allowed / 2
            problem = "the channel is flat" if flows else f"no samples come from {self._name}"
            self._warn(f"{problem}; the node does not report until that changes")
