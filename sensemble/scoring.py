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


@dataclass
class Tally:
    quiet: int = 0
    false_alarms: int = 0
    signals: int = 0
    detections: int = 0

    def add(self, alarms: NDArray[np.bool_], truth: NDArray[np.bool_]) -> None:
        signals, detections = int(np.count_nonzero(truth)), int(np.count_nonzero(alarms & truth))
        self.signals += signals
        self.detections += detections
        self.quiet += len(truth) - signals
        self.false_alarms += int(np.count_nonzero(alarms)) - detections

    def rates(self) -> Rates:
        quiet, signals = self.quiet, self.signals
        return Rates(
            windows=quiet + signals,
            false_alarm=self.false_alarms / quiet if quiet else None,
            detection=self.detections / signals if signals else None,
            false_alarm_interval=binomial_interval(self.false_alarms, quiet) if quiet else None,
            detection_interval=binomial_interval(self.detections, signals) if signals else None,
        )
