"""A sensor whose samples arrive on a pipe as they are taken."""

import importlib
import math
import time
from collections import deque

import numpy as np

from sensemble.errors import InputError
from sensemble.node.readers import open_stream
from sensemble.node.sensing.calibration import FEWEST_WINDOWS, MOST_WINDOWS, Learner, Learnt
from sensemble.node.sensing.clock import BACKLOG_SECONDS
from sensemble.node.sensing.drain import Drain
from sensemble.node.sensing.meter import Gauge
from sensemble.node.sensing.noise import Fitter
from sensemble.node.sensing.plan import Plan, plan_for
from sensemble.node.sensing.source import MAX_BLOCK_WINDOWS, Calibration, StatisticBlock, Warn
from sensemble.node.sensing.windows import Windows, usable
from sensemble.settings import Sensor, Settings

# A pipe is watched for this long before its timing is believed; longer if it gains on the clock.
_PROBATION_SECONDS, _DOUBT_SECONDS = 2 * BACKLOG_SECONDS, 2.0
# A live pipe is never this far past its calibration by then.
_MOST_BACKLOG_SECONDS = 10.0


class LiveSource:
    """Implements Source. Warnings come from the caller's thread, never from the pipe's."""

    def __init__(self, sensor: Sensor, settings: Settings, warn: Warn) -> None:
        assert sensor.recording is not None
        self._recording, self._snr, self._settings = sensor.recording, sensor.snr, settings
        self._warn = warn
        self._warnings: deque[str] = deque()
        self._gauge = Gauge(self._warnings.append, clock=" into its pipe")
        self._drain: Drain | None = None
        self._learnt: Learnt | None = None
        self._first = 0  # the pipe's number for the first window after the calibration
        self._shift = 0  # from the pipe's window numbers to the run's
        self._stalled = False

    def open(self) -> float | None:
        """Return the time of the first window after the calibration; None if the pipe races."""
        drain = self._drain = self._start()
        try:
            with drain.changed:
                noise = self._noise(drain)
                self._anchor(drain)
            self._learn(drain.plan, noise)
        finally:
            self._pass_on_warnings()
        base = drain.timeline.base
        return None if base is None else (base + self._first) * drain.plan.window_seconds

    def calibrate(self, origin: float | None) -> Calibration:
        assert self._drain is not None
        base, seconds = self._drain.timeline.base, self._drain.plan.window_seconds
        if base is not None:
            self._shift = -self._first if origin is None else round(base - origin / seconds)
        if self._learnt is None:
            return Calibration(None, seconds)
        fit = self._learnt.fit._replace(
            quiet_from=self._shift * seconds, quiet_to=(self._shift + self._first) * seconds
        )
        return Calibration(self._learnt.law, seconds, fit)

    def read(self, first: int) -> StatisticBlock | None:
        if self._drain is None or self._learnt is None:
            return None
        wanted = max(first - self._shift, self._first)
        try:
            while (measured := self._next(self._drain, wanted)) is not None:
                if (block := self._learnt.scaling.block(measured, wanted)) is not None:
                    return StatisticBlock(block.first + self._shift, block.statistics)
            return None
        finally:
            self._pass_on_warnings()

    def close(self) -> None:
        if self._drain is not None:
            self._drain.stop()

    def _start(self) -> Drain:
        recording = self._recording
        if recording.band or recording.whiten:
            importlib.import_module("scipy.signal")  # now, rather than while the pipe fills
        stream = open_stream(recording, self._warnings.append)
        try:
            plan = plan_for(stream, recording, self._settings)
            self._check_calibration(plan)
        except InputError:
            stream.close()
            raise
        capacity = max(self._settings.backlog, MAX_BLOCK_WINDOWS)
        whiten = recording.calibrate_seconds * recording.whiten
        return Drain(stream, plan, self._gauge, self._warnings.append, capacity, whiten)

    def _check_calibration(self, plan: Plan) -> None:
        if self._calibration_windows(plan) < FEWEST_WINDOWS:
            raise InputError(
                f"calibrate_seconds = {self._recording.calibrate_seconds:g} is too short: learning "
                f"the noise takes at least {FEWEST_WINDOWS * plan.window_seconds:g} s, and many "
                "times that to do it well"
            )

    def _calibration_windows(self, plan: Plan) -> int:
        return math.floor(self._recording.calibrate_seconds / plan.window_seconds + 1e-6)

    def _noise(self, drain: Drain) -> Windows:
        """Wait for the calibration's windows. The time that the filters settle comes on top."""
        kept: list[Windows] = []
        reached, count = 0, 0
        while not self._first or reached < self._first:
            if (measured := drain.take()) is None:
                if drain.ended:
                    raise InputError(
                        f"the pipe ended after {drain.timeline.clock.seconds:.3g} s of samples, "
                        f"within calibrate_seconds = {self._recording.calibrate_seconds:g}"
                    )
                drain.changed.wait()
                continue
            plan, reached = drain.plan, measured.end
            self._first = self._calibration_windows(plan) + round(plan.blank / plan.length + 0.4)
            drain.put_back(measured.between(self._first, reached))
            if count < MOST_WINDOWS:
                kept.append(measured.between(0, self._first))
                count += len(kept[-1])
        return usable(kept)

    def _anchor(self, drain: Drain) -> None:
        timeline = drain.timeline
        _watch(drain, _PROBATION_SECONDS)
        if timeline.clock.gaining:
            _watch(drain, _DOUBT_SECONDS)
        was_a_file = drain.ended and timeline.clock.seconds > 2 * timeline.clock.elapsed
        if was_a_file or drain.full or drain.backlog_seconds > _MOST_BACKLOG_SECONDS:
            timeline.count()
        timeline.anchor()
        drain.changed.notify_all()

    def _learn(self, plan: Plan, noise: Windows) -> None:
        if len(noise) < FEWEST_WINDOWS:
            self._warnings.append(
                "the channel is flat or missing while it calibrates; this sensor is left out"
            )
            return
        fitter = Fitter(self._settings.false_alarm, self._snr, plan.most_dof)
        learner = Learner(plan, fitter, self._recording.track_seconds, self._warnings.append)
        span = 0.0, self._first * plan.window_seconds
        self._learnt = learner.learn(noise, span, estimated=False)
        self._gauge.release()
        plan.warn_of_settling(self._warnings.append)

    def _next(self, drain: Drain, wanted: int) -> Windows | None:
        """The pipe's next windows, or NaN in place of those from `wanted` that are overdue."""
        with drain.changed:
            while (measured := drain.take()) is None and not drain.ended:
                due = drain.timeline.overdue(wanted, self._settings.timeout / 2)
                if due is not None and (late := time.time() - due) >= 0:
                    return self._give_up(wanted, 1 + int(late / drain.plan.window_seconds))
                drain.changed.wait(None if due is None else due - time.time())
        if measured is not None and measured.end > wanted:
            self._stalled = False
        return measured

    def _give_up(self, first: int, count: int) -> Windows:
        if not self._stalled:
            self._stalled = True
            self._warnings.append("the pipe has stalled; the node does not report until it resumes")
        nothing = np.full(min(count, MAX_BLOCK_WINDOWS), np.nan)
        return Windows(first, nothing, nothing)

    def _pass_on_warnings(self) -> None:
        while self._warnings:
            self._warn(self._warnings.popleft())


def _watch(drain: Drain, seconds: float) -> None:
    """Wait until the pipe has flowed for this long, or has shown that it is not live."""
    timeline = drain.timeline
    remaining = min(timeline.clock.first_arrival + seconds - time.time(), seconds)
    drain.changed.wait_for(lambda: drain.ended or drain.full or timeline.counting, remaining)
