"""Learn a live sensor's noise from its first windows, and again when that law stops being true.

No I/O and no clock: windows go in, and statistics come out.
"""

import math

import numpy as np
from scipy import special

from sensemble.detectors.base import Mask, lasting_or_cut, runs
from sensemble.errors import InputError
from sensemble.laws import Floats, Law
from sensemble.node.sensing.calibration import (
    FEWEST_WINDOWS,
    MOST_WINDOWS,
    NoiseModel,
    Scaling,
    learn,
)
from sensemble.node.sensing.plan import WindowPlan
from sensemble.node.sensing.source import StatisticBlock, Warn
from sensemble.node.sensing.windows import Windows, usable
from sensemble.protocol.messages import NoiseFit

# A lasting sensor goes on calibrating until it has this share of the windows that it asked for.
_ENOUGH = 0.9
# A window is low if noise is this seldom lower, and if it falls short of the noise by a quarter of
# the signal that is sought or by a fifth of the noise: a smaller fall costs little detection.
_LOW_TAIL, _LOW_OF_SIGNAL, _LOW_OF_NOISE = 0.15, 0.25, 0.2
# Each low window adds one to a count, and any other takes off this much. So the count rises even
# while signals fill half of the time, and not while under 37% of the windows are low.
_RELIEF = 0.6
# The count at which a sensor is deaf: this many seconds' worth, and at least this many windows.
_DEAF_SECONDS, _DEAF_WINDOWS = 5.0, 50
# A calibration held a burst if this share of it, on end, is this far above the next windows.
_BURST_SHARE, _BURST_DEVIATIONS = 1 / 3, 5.0
# The quietest share of a calibration is taken on trust to be noise, and no fewer windows than this.
_TRUSTED_SHARE, _FEWEST_TRUSTED = 0.2, 10
# Bursts make fewer runs than this share of those that as many windows would make by chance.
_CLUSTERED = 0.45
# A calibration goes on for as long again if bursts leave less than this share of it, or if the
# sensor was deaf before within this many calibrations' time.
_QUIET_SHARE, _RELAPSE = 0.6, 6


def calibration_windows(plan: WindowPlan) -> int:
    seconds = plan.recording.calibrate_seconds
    count = math.floor(seconds / plan.window_seconds + 1e-6)
    if count < FEWEST_WINDOWS:
        raise InputError(
            f"calibrate_seconds = {seconds:g} is too short: learning the noise takes at least "
            f"{FEWEST_WINDOWS * plan.window_seconds:g} s, and many times that to do it well"
        )
    return count


def _bursts(energies: Floats) -> Mask:
    """The runs that stand clear of the noise, which is grown up from the quietest windows."""
    ordered, total = np.sort(energies), len(energies)
    count = max(math.ceil(_TRUSTED_SHARE * total), _FEWEST_TRUSTED)
    while count < total:
        low, middle, high = np.quantile(ordered[:count], (0.16, 0.5, 0.84))
        # Values so coarse that they tie say nothing of their spread.
        spread = max(high - middle, middle - low) or math.inf
        loud = energies > middle + _BURST_DEVIATIONS * spread
        quiet = total - int(loud.sum())
        # Skewed noise can stop the growth too, but its loud windows are scattered as by chance.
        if quiet <= count and len(runs(loud)) < _CLUSTERED * quiet * (total - quiet) / total:
            return lasting_or_cut(loud)
        count = max(quiet, math.ceil(1.1 * count))
    return np.zeros(total, bool)


class Deafness:
    """Whether a sensor's windows lie so far below its law that a signal would be missed."""

    def __init__(self, learnt: NoiseModel, noise: Windows, plan: WindowPlan, snr: float) -> None:
        law = learnt.law
        # A measured law goes on learning, and would take in a fall while its top ranks stay high.
        self._fixed = learnt.from_start(lambda: usable([])) if plan.detector.measured else None
        self._limit = max(_DEAF_SECONDS / plan.window_seconds, _DEAF_WINDOWS)
        self._count = 0.0
        self._noise = noise.energies
        self._following: list[Floats] | None = []  # until there are enough to judge `_noise` by
        self._followed = 0
        # A correlation is centred on zero at any gain, so only its window's energy can show a fall.
        self._by_energy = law.mean(False) == 0
        if self._by_energy:
            self._usual_low = float(np.quantile(noise.energies, _LOW_TAIL))
            level, edge = float(np.median(noise.energies)), self._usual_low
            signal = level * snr
        else:
            self._usual_low = float(np.quantile(noise.statistics, _LOW_TAIL))
            level, signal = law.mean(False), law.mean_shift
            edge = float(law.noise_edge(special.logit(np.array([1 - _LOW_TAIL])))[0])
        self._low = min(edge, level - min(_LOW_OF_SIGNAL * signal, _LOW_OF_NOISE * level))

    def cause(self, measured: Windows, scaled: Windows) -> str | None:
        """Take in the next windows, and say why the sensor is deaf if it is."""
        scaled = self._fixed.windows(measured) if self._fixed else scaled
        present = ~np.isnan(scaled.statistics)
        raw, value = (
            (w.energies if self._by_energy else w.statistics)[present] for w in (measured, scaled)
        )
        # The raw value must be low too: a ratio to the recent past is low after every event.
        steps = np.where((value < self._low) & (raw < self._usual_low), 1.0, -_RELIEF)
        totals = np.cumsum(np.append(self._count, steps))
        counts = totals - np.minimum(np.minimum.accumulate(totals), 0)
        self._count = float(counts[-1])
        if counts.max() >= self._limit:
            return "its samples are far below the noise that it learnt"
        return "it calibrated on a burst" if self._held_burst(measured.energies[present]) else None

    def _held_burst(self, energies: Floats) -> bool:
        """A burst in part of the calibration leaves the law's middle in place, but widens it."""
        if self._following is None:
            return False
        self._following.append(energies)
        self._followed += len(energies)
        if self._followed < min(self._limit, MOST_WINDOWS):
            return False
        low, middle = np.quantile(np.concatenate(self._following), (0.16, 0.5))
        loud = self._noise > middle + _BURST_DEVIATIONS * (middle - low)
        self._following = None
        longest = np.diff(runs(loud)).max(initial=0)
        return bool(longest >= max(_BURST_SHARE * len(loud), FEWEST_WINDOWS))


class Learner:
    """Without `lasting` it calibrates once, and a sensor that fails to is left out."""

    def __init__(self, plan: WindowPlan, snr: float, warn: Warn, witnessed: bool = False) -> None:
        self._plan, self._snr, self._warn, self._witnessed = plan, snr, warn, witnessed
        self._windows = calibration_windows(plan)
        # The time that the filters take to settle comes on top.
        self.first = self._windows + round(plan.blank / plan.length + 0.4)
        self.end = 0  # one past the latest window
        self.law: Law | None = None
        self.fit: NoiseFit | None = None  # its times count from window 0
        self.calibrating = True
        self.deaf = False
        self._span = 0, self.first
        self._noise: list[Windows] = []
        self._usable = self._relapse_until = 0
        self._scaling: Scaling | None = None
        self._deafness: Deafness | None = None
        self._warned_of_flat = self._prolonged = False

    def feed(self, measured: Windows) -> StatisticBlock:
        """These windows' statistics under the law that it has afterwards; NaN if under none."""
        statistics, self.end = np.full(len(measured), np.nan), measured.end
        rest = measured
        while self.calibrating and len(rest):
            rest = self._calibrate(rest)
        if self._scaling and len(rest):
            scaled = self._scaling.windows(rest)
            if cause := self._deafness and self._deafness.cause(rest, scaled):
                self._go_deaf(cause)
                self.relearn()
                # Bursts can recur in step with this cycle, and fill each calibration.
                if self.end < self._relapse_until:
                    self._prolong()
                self._relapse_until = self.end + _RELAPSE * self._windows
            else:
                statistics[-len(rest) :] = scaled.statistics
        return StatisticBlock(measured.first, statistics)

    def relearn(self) -> None:
        self.law = self.fit = self._scaling = self._deafness = None
        self.calibrating, self._span = True, (self.end, self.end + self._windows)
        self._noise, self._usable = [], 0
        self._warned_of_flat = self._prolonged = False

    def _go_deaf(self, cause: str) -> None:
        self._warn(f"the sensor is deaf: {cause}; calibrating again")
        self.deaf = True

    def _calibrate(self, measured: Windows) -> Windows:
        """Return the windows that come after this attempt."""
        first, until = self._span
        noise = usable([measured.between(first, until)])
        if len(noise) and self._usable < MOST_WINDOWS:
            self._noise.append(noise)
        self._usable += len(noise)
        if measured.end >= until:
            if not self._plan.settings.lasting:
                self._learn(usable(self._noise))
            elif self._usable < _ENOUGH * self._windows:
                self._try_again(max(until, measured.first))
            else:
                self._learn_between_bursts()
        return measured.between(until, measured.end)

    def _try_again(self, first: int) -> None:
        self._span = self._span[0] if self._usable else first, first + self._windows - self._usable
        if not self._usable and not self._warned_of_flat:
            self._warned_of_flat = True
            self._warn("the channel is flat or missing while it calibrates; trying again")

    def _learn_between_bursts(self) -> None:
        """Bursts that recur would be in every attempt, and widen its law until none is found."""
        heard = usable(self._noise)
        bursts = _bursts(heard.energies)
        if 1 - bursts.mean() >= _QUIET_SHARE or self._prolonged:
            # The window on each side of a burst may hold a little of it.
            quiet = np.convolve(bursts, np.ones(3), "same") == 0
            self._learn(Windows(0, heard.energies[quiet], heard.statistics[quiet]))
            return
        self._prolong()
        if not self.deaf:
            self._go_deaf("it calibrated on a burst")

    def _prolong(self) -> None:
        self._prolonged, self._span = True, (self._span[0], self._span[1] + self._windows)

    def _learn(self, noise: Windows) -> None:
        plan = self._plan
        self.calibrating, self.deaf, self._noise = False, False, []
        if len(noise) < FEWEST_WINDOWS:
            self._warn(
                "the channel is flat or missing while it calibrates; this sensor is left out"
            )
            return
        span = self._span[0] * plan.window_seconds, self._span[1] * plan.window_seconds
        learnt = learn(plan, self._snr, noise, span, False, self._warn, self._witnessed)
        self.law, self.fit, self._scaling = learnt.law, learnt.fit, learnt.scaling
        if plan.settings.lasting:
            self._deafness = Deafness(learnt, noise, plan, self._snr)
