"""Decisions scored against a known truth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

Interval = tuple[float, float]


@dataclass(frozen=True)
class Rates:
    """Measured rates with exact 95% intervals. A rate is None if no window could show it."""

    windows: int
    false_alarm: float | None
    detection: float | None
    false_alarm_interval: Interval | None
    detection_interval: Interval | None


def binomial_interval(hits: int, trials: int) -> Interval:
    """The Clopper–Pearson interval at 95%."""
    low = special.betaincinv(hits, trials - hits + 1, 0.025) if hits else 0.0
    high = special.betaincinv(hits + 1, trials - hits, 0.975) if hits < trials else 1.0
    return float(low), float(high)


class Tally:
    def __init__(self) -> None:
        self._quiet = self._false_alarms = self._signals = self._detections = 0

    def add(self, alarms: NDArray[np.bool_], truth: NDArray[np.bool_]) -> None:
        signals, detections = int(np.count_nonzero(truth)), int(np.count_nonzero(alarms & truth))
        self._signals += signals
        self._detections += detections
        self._quiet += len(truth) - signals
        self._false_alarms += int(np.count_nonzero(alarms)) - detections

    def rates(self) -> Rates:
        quiet, signals = self._quiet, self._signals
        return Rates(
            windows=quiet + signals,
            false_alarm=self._false_alarms / quiet if quiet else None,
            detection=self._detections / signals if signals else None,
            false_alarm_interval=binomial_interval(self._false_alarms, quiet) if quiet else None,
            detection_interval=binomial_interval(self._detections, signals) if signals else None,
        )
