"""Learn a sensor's law from its noise, test it on noise it has not seen, and say what is amiss."""

import copy
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from sensemble.laws import Floats, Law
from sensemble.node.sensing.dropouts import runs
from sensemble.node.sensing.floor import Floor
from sensemble.node.sensing.noise import Fitter, Mask
from sensemble.node.sensing.plan import Plan
from sensemble.node.sensing.source import Block, Warn
from sensemble.node.sensing.windows import Windows
from sensemble.protocol.messages import NoiseFit

FEWEST_WINDOWS = 3
MOST_WINDOWS = 200_000
_FOLDS = 5
# With no quiet stretch, a window counts as quiet if this many on each side of it are.
_NEIGHBOURS = 5
# A stretch is not quiet if this share of it stands out from its quietest part.
_UNEVEN = 0.25


@dataclass(frozen=True)
class Scaling:
    """Brings measured windows to the scale of the law."""

    matched: bool
    floor: Floor | None = None
    gain: float = 1.0

    def windows(self, measured: Windows) -> Windows:
        floors = self.floor.follow(measured.energies) if self.floor else 1.0
        statistics = measured.statistics / (np.sqrt(floors) if self.matched else floors)
        return Windows(measured.first, measured.energies / floors, statistics * self.gain)

    def block(self, measured: Windows, first: int) -> Block | None:
        """What is wanted of these windows. The floor is followed through all of them."""
        wanted = self.windows(measured).between(first, measured.end)
        return Block(wanted.first, wanted.statistics) if len(wanted) else None


@dataclass(frozen=True)
class Learnt:
    law: Law
    scaling: Scaling  # ready for the windows that follow the noise
    floor_at_start: Floor | None  # as it stood before the noise
    fit: NoiseFit


@dataclass(frozen=True)
class Learner:
    plan: Plan
    fitter: Fitter
    track_seconds: float | None
    warn: Warn

    def learn(self, noise: Windows, span: tuple[float, float], estimated: bool) -> Learnt:
        """Fit usable windows that are all quiet or, if `estimated`, quiet only in part."""
        matched = self.plan.template is not None
        floor = self._floor(noise.energies, estimated)
        floor_at_start = copy.deepcopy(floor)
        noise = Scaling(matched, floor).windows(noise)
        signals = self.fitter.signals(noise.energies)
        quiet = ~signals if estimated else np.ones(len(noise), bool)
        law = self._law(noise.statistics[quiet])
        tested = _between_quiet(quiet) if estimated else quiet
        held_out = self._held_out(noise.statistics, quiet, tested)
        spikes = int(self.fitter.spikes(noise.energies[quiet]).sum())
        fit = NoiseFit(*span, estimated, int(quiet.sum()) - spikes, *held_out)
        if estimated:
            self._warn_of_estimate(fit, signals)
        else:
            self._warn_if_not_quiet(fit, spikes, signals)
        self._warn_if_short(int(quiet.sum()))
        return Learnt(law, Scaling(matched, floor, self._gain(law)), floor_at_start, fit)

    def _floor(self, energies: Floats, estimated: bool) -> Floor | None:
        if self.track_seconds is None:
            return None
        span = self.track_seconds / self.plan.window_seconds
        first = energies[: max(math.ceil(span * (3 if estimated else 1)), 24)]
        loud = self.fitter.signals(first) if estimated else self.fitter.spikes(first)
        return Floor(span, first[~loud], self.fitter.snr)

    def _law(self, statistics: Floats) -> Law:
        if self.plan.template is None:
            return self.fitter.energy_law(statistics)
        return self.fitter.matched_law(statistics, len(self.plan.template))

    def _gain(self, law: Law) -> float:
        """A matched law is for the template at the signal's energy E, not at unit energy."""
        return 1.0 if self.plan.template is None else math.sqrt(law.mean_shift)

    def _held_out(self, statistics: Floats, quiet: Mask, tested: Mask) -> tuple[int, int]:
        """Windows tested and alarms among them, spikes included.

        The folds are contiguous: a window's neighbours would tell the fit too much about it.
        """
        folds = np.arange(len(statistics)) * _FOLDS // len(statistics)
        windows = alarms = 0
        for fold in range(_FOLDS):
            seen, unseen = statistics[quiet & (folds != fold)], statistics[tested & (folds == fold)]
            if len(seen) >= FEWEST_WINDOWS and len(unseen):
                law = self._law(seen)
                windows += len(unseen)
                alarms += int(np.sum(unseen * self._gain(law) > self.fitter.threshold(law)))
        return windows, alarms

    def _warn_of_estimate(self, fit: NoiseFit, signals: Mask) -> None:
        longest = int(np.diff(runs(signals)).max(initial=0))
        doubt = (
            f"; {longest * self.plan.window_seconds:.3g} s on end are louder and count as signal: "
            "if that is noise, set quiet or track_seconds"
        )
        self.warn(
            "no quiet stretch was given, so the noise is estimated from the quietest "
            f"{fit.windows:,} of {len(signals):,} windows between {fit.quiet_from:.6g} and "
            f"{fit.quiet_to:.6g} s{doubt * (longest > _UNEVEN * len(signals))}"
        )

    def _warn_if_not_quiet(self, fit: NoiseFit, spikes: int, signals: Mask) -> None:
        target, windows, uneven = self.fitter.false_alarm, len(signals), signals.mean()
        if spikes > target * windows:
            self.warn(
                f"the quiet stretch is not quiet: {spikes:,} of its {windows:,} windows are far "
                "above the rest and were left out of the fit; the like will raise alarms"
            )
        elif uneven > _UNEVEN:
            self.warn(
                f"the quiet stretch is not quiet: {uneven:.0%} of it is louder than the rest; "
                "choose another, or set track_seconds if the noise drifts"
            )
        elif _is_too_many(fit.held_out_alarms, fit.held_out_windows, 3 * target):
            self.warn(
                f"the quiet stretch is not quiet: {fit.held_out_alarms:,} of "
                f"{fit.held_out_windows:,} held-out windows raise an alarm, for a target of "
                f"{target:g}"
            )

    def _warn_if_short(self, windows: int) -> None:
        target = self.fitter.false_alarm
        if windows * target < 1:
            self.warn(
                f"the noise sample is too short to confirm a false-alarm rate of {target:g}: "
                f"it has {windows:,} windows, and that takes {math.ceil(1 / target):,}; "
                "the threshold is extrapolated"
            )


def _between_quiet(quiet: Mask) -> Mask:
    """Windows with quiet on both sides. Judging each by its own level would hide every alarm."""
    neighbours = np.pad([0], _NEIGHBOURS, constant_values=1)
    return np.asarray(np.convolve(~quiet, neighbours)[_NEIGHBOURS:-_NEIGHBOURS] == 0)


def _is_too_many(alarms: int, windows: int, rate: float) -> bool:
    return alarms > 0 and bool(special.bdtrc(alarms - 1, windows, min(rate, 1.0)) < 0.05)
