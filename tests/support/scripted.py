"""Recorded and live sensors that follow a script, on the virtual clock."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sensemble.detectors.energy import EnergyLaw
from sensemble.detectors.measured import ScoreLaw
from sensemble.node.sensing.requests import Open, Read
from sensemble.node.sensing.source import Calibration, StatisticBlock
from sensemble.recording import Recording

WINDOW_SECONDS = 0.25
_CALIBRATION_WINDOWS = 2
_BLOCK = 40


@dataclass(frozen=True, eq=False)
class Script:
    """A statistic for each window since the virtual clock's 0, up to the end. NaN is a gap."""

    statistics: np.ndarray
    law: EnergyLaw
    live: bool = False

    @property
    def held(self):
        return set(np.flatnonzero(~np.isnan(self.statistics)).tolist())


def script(sensor, end, gaps=(), live=False, scores=False):
    """Noise of ten samples a window; or its scores, as a detector with a measured law gives."""
    rng = np.random.default_rng(list(sensor.name.encode()))
    if scores:
        law = ScoreLaw(0.5, 2.0, 4.0, rng.exponential(size=2_000))
    else:
        law = EnergyLaw(sensor.noise_variance, 10.0, sensor.snr)
    statistics = law.scale * rng.chisquare(law.dof, end)
    for start, stop in gaps:
        statistics[start:stop] = np.nan
    return Script(statistics, law, live)


def with_recordings(scenario, live=False, **settings):
    """The same network, with settings that only recordings may have."""
    recording = Recording("script", live=live)
    sensors = tuple(replace(sensor, recording=recording) for sensor in scenario.sensors)
    return replace(
        scenario, sensors=sensors, windows=None, settings=replace(scenario.settings, **settings)
    )


class ScriptedSource:
    """A live one has only the windows that began after it had calibrated."""

    def __init__(self, script, clock):
        self._script, self._clock, self._zero = script, clock, 0
        self.first = script.live * (math.ceil(clock() / WINDOW_SECONDS) + _CALIBRATION_WINDOWS)

    def ready_at(self, request):
        if self._script.live and isinstance(request, Open):
            return self.first * WINDOW_SECONDS
        if self._script.live and isinstance(request, Read):
            window = max(request.first + self._zero, self.first)
            return min(window + 1, len(self._script.statistics)) * WINDOW_SECONDS
        return 0.0

    def open(self):
        return self.first * WINDOW_SECONDS if self._script.live else None

    def calibrate(self, origin):
        self._zero = round((origin or 0.0) / WINDOW_SECONDS)
        return Calibration(self._script.law, WINDOW_SECONDS)

    def read(self, first):
        start = max(first + self._zero, self.first)
        stop = int(self._clock() / WINDOW_SECONDS) if self._script.live else start + _BLOCK
        statistics = self._script.statistics[start:stop]
        return StatisticBlock(start - self._zero, statistics) if len(statistics) else None

    def close(self):
        pass
