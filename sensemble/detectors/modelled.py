"""Detectors whose noise follows a formula: fit it, test it on unseen noise, say what is amiss."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sensemble.detectors.base import DOUBT, Detector, Fit, Mask, Noise, runs
from sensemble.detectors.floor import Floor
from sensemble.detectors.quiet import Fitter
from sensemble.laws import Floats, Law

_FOLDS = 5
_FEWEST_TO_FIT = 3
# With no quiet stretch, a window counts as quiet if this many on each side of it are.
_NEIGHBOURS = 5
# A stretch is not quiet if this share of it stands out from its quietest part.
_UNEVEN = 0.25
# The held-out check fails when its alarms are clearly above this multiple of the target.
_TOLERATED = 3


@dataclass(frozen=True)
class _Scaled:
    floor: Floor | None
    exponent: float
    gain: float = 1.0

    @property
    def remembers(self) -> bool:
        return self.floor is not None

    def follow(self, first: int, energies: Floats, statistics: Floats) -> tuple[Floats, Floats]:
        floors = self.floor.follow(energies) if self.floor else 1.0
        return energies / floors, statistics / floors**self.exponent * self.gain


class ModelledDetector(Detector):
    # The statistic grows as this power of the noise's energy.
    floor_exponent = 1.0

    @abstractmethod
    def fitted(self, statistics: Floats, fitter: Fitter, noise: Noise) -> tuple[Law, float]:
        """The law of these quiet statistics, once they are multiplied by the second value."""

    def misfit(self, statistics: Floats, fitter: Fitter, noise: Noise) -> str | None:
        """Why these quiet statistics cannot be noise of its kind, and what to do about it."""
        return None

    def fit(self, noise: Noise) -> Fit:
        fitter = Fitter(noise.settings.false_alarm, noise.snr, noise.windowing.most_dof)
        tracker = _Scaled(_floor(noise, fitter), self.floor_exponent)
        floor_at_start = copy.deepcopy(tracker.floor)
        energies, statistics = tracker.follow(0, noise.energies, noise.statistics)
        signals = fitter.signals(energies)
        quiet = ~signals if noise.estimated else np.ones(len(energies), bool)
        law, gain = self.fitted(statistics[quiet], fitter, noise)
        held_out = self._held_out(statistics, quiet, fitter, noise)
        spikes = int(fitter.spikes(energies[quiet]).sum())
        doubt = self.misfit(statistics[quiet], fitter, noise) or _failure(*held_out, noise)
        warnings = [DOUBT + doubt] if doubt else []
        warnings += _cautions(noise, signals, int(quiet.sum()), spikes)

        def rewound(before: Callable[[], Floats]) -> _Scaled:
            """Follow the floor backwards from the quiet stretch, to know it at the start."""
            if floor_at_start is not None and not noise.estimated:
                floor_at_start.follow(np.flip(before()))
                floor_at_start.turn()
            return replace(tracker, floor=floor_at_start, gain=gain)

        windows = int(quiet.sum()) - spikes
        return Fit(law, replace(tracker, gain=gain), rewound, windows, held_out, warnings)

    def _held_out(
        self, statistics: Floats, quiet: Mask, fitter: Fitter, noise: Noise
    ) -> tuple[int, int]:
        """Windows tested and alarms among them, spikes included, for this sensor alone.

        The folds are contiguous: a window's neighbours would tell the fit too much about it.
        """
        tested = _between_quiet(quiet) if noise.estimated else quiet
        folds = np.arange(len(statistics)) * _FOLDS // len(statistics)
        target = special.logit(np.array([fitter.false_alarm]))
        windows = alarms = 0
        for fold in range(_FOLDS):
            seen, unseen = statistics[quiet & (folds != fold)], statistics[tested & (folds == fold)]
            if len(seen) >= _FEWEST_TO_FIT and len(unseen):
                law, gain = self.fitted(seen, fitter, noise)
                windows += len(unseen)
                alarms += int(np.sum(unseen * gain > law.noise_edge(target)[0]))
        return windows, alarms


def _floor(noise: Noise, fitter: Fitter) -> Floor | None:
    if (span := noise.tracked_windows) is None:
        return None
    first = noise.energies[: max(math.ceil(span * (3 if noise.estimated else 1)), 24)]
    loud = fitter.signals(first) if noise.estimated else fitter.spikes(first)
    return Floor(span, first[~loud], fitter.snr)


def _between_quiet(quiet: Mask) -> Mask:
    """Windows with quiet on both sides. Judging each by its own level would hide every alarm."""
    neighbours = np.pad([0], _NEIGHBOURS, constant_values=1)
    return np.asarray(np.convolve(~quiet, neighbours)[_NEIGHBOURS:-_NEIGHBOURS] == 0)


def _failure(windows: int, alarms: int, noise: Noise) -> str | None:
    target = noise.settings.false_alarm
    if not alarms or special.bdtrc(alarms - 1, windows, min(_TOLERATED * target, 1.0)) >= 0.05:
        return None
    remedy = "Give a `quiet` stretch" if noise.estimated else "Choose a quieter or longer stretch"
    remedy = "Raise `calibrate_seconds`" if noise.recording.live else remedy
    return (
        f"{alarms:,} of {windows:,} held-out windows pass the level meant for {target:g}. "
        f'{remedy}, set `track_seconds` if the noise drifts, or use detector = "onset"'
    )


def _cautions(noise: Noise, signals: Mask, quiet: int, spikes: int) -> Iterator[str]:
    target, windows, uneven = noise.settings.false_alarm, len(signals), signals.mean()
    if noise.estimated:
        longest = int(np.diff(runs(signals)).max(initial=0))
        doubt = (
            f"; {longest * noise.windowing.seconds:.3g} s on end are louder and count as signal: "
            "if that is noise, set quiet or track_seconds"
        )
        yield (
            "no quiet stretch was given, so the noise is estimated from the quietest "
            f"{quiet - spikes:,} of {windows:,} windows between {noise.span[0]:.6g} and "
            f"{noise.span[1]:.6g} s{doubt * (longest > _UNEVEN * windows)}"
        )
    elif spikes > target * windows and not noise.recording.live:
        yield (
            f"the quiet stretch is not quiet: {spikes:,} of its {windows:,} windows are far "
            "above the rest and were left out of the fit; the like will raise alarms"
        )
    elif uneven > _UNEVEN:
        yield (
            f"the quiet stretch is not quiet: {uneven:.0%} of it is louder than the rest; "
            "choose another, or set track_seconds if the noise drifts"
        )
    if quiet * target < 1 and not noise.recording.live:  # no live calibration is that long
        yield (
            f"the noise sample is too short to confirm a false-alarm rate of {target:g}: "
            f"it has {quiet:,} windows, and that takes {math.ceil(1 / target):,}; "
            "the threshold is extrapolated"
        )
