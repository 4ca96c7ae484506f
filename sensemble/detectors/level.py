"""A window's mean, for samples that already are a power or a statistic, in any unit."""

from collections.abc import Callable

from sensemble.detectors.base import Mask, Measure, Samples, Windowing
from sensemble.detectors.measured import MeasuredDetector
from sensemble.errors import InputError
from sensemble.laws import Floats
from sensemble.settings import Settings


class LevelDetector(MeasuredDetector):
    keeps_offset = keeps_flats = True

    def adapted(self, windowing: Windowing, settings: Settings) -> Windowing:
        if windowing.is_complex:
            raise InputError('detector = "level" needs real samples; for I/Q use "energy"')
        return windowing

    def measure(
        self, windowing: Windowing, settings: Settings, filtered: Callable[[Floats], Floats]
    ) -> Measure:
        return _means


def _means(rows: Samples, present: Mask | None) -> tuple[Floats, Floats]:
    means = rows.sum(axis=1) / (rows.shape[1] if present is None else present.sum(axis=1))
    return means, means


DETECTOR = LevelDetector()
