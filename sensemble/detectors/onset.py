"""Arrivals: a window's energy over the mean of those just before it, as in STA/LTA.

The ratio does not depend on the noise's level, so it needs no quiet stretch and ignores drift. It
falls as a coda decays, so a second arrival inside the coda stands out again.
"""

from collections.abc import Callable

import numpy as np

from sensemble.detectors.base import Measure, Noise, Windowing
from sensemble.detectors.energy import energy_measure
from sensemble.detectors.measured import MeasuredDetector, TrailingMean
from sensemble.laws import Floats
from sensemble.settings import Settings

_TRACKED_WINDOWS = 20


class OnsetDetector(MeasuredDetector):
    def measure(
        self, windowing: Windowing, settings: Settings, filtered: Callable[[Floats], Floats]
    ) -> Measure:
        return energy_measure(windowing)

    def relative(self, noise: Noise) -> Callable[[int, Floats], Floats]:
        trailing = TrailingMean(max(round(noise.tracked_windows or _TRACKED_WINDOWS), 1))

        def ratios(first: int, energies: Floats) -> Floats:
            return energies / np.maximum(trailing.before(first, energies), 1e-100)

        return ratios


DETECTOR = OnsetDetector()
