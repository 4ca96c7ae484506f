"""The search for the trim: the shift of every edge's tail log-odds that detects the most.

Detection against trim is a sawtooth. It climbs while one set of report patterns alarms, and
drops when that set's false alarms pass the target, so the maxima are where they just meet it.
A coin toss at the threshold would join those peaks in a smooth envelope. The search scans the
envelope twice, widely and then closely, and solves for the peaks beside its best points.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from sensemble.decision.fused import FusedLaw

_FAR = [1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.5, 8.0, 10.0, 13.0, 17.0, 22.0, 30.0]
_SCAN = sorted([0.0, *(sign * trim for sign in (-1, 1) for trim in (0.3, 0.6, 1.0, *_FAR))])


def candidate_trim(law_at: Callable[[float], FusedLaw], target: float) -> float:
    law_at = cache(law_at)

    def ranked(trims: Iterable[float]) -> list[float]:
        return sorted(trims, key=lambda trim: (-_envelope(law_at(trim), target), abs(trim)))

    best = ranked(_SCAN)[:4]
    tried = ranked({*best, *np.linspace(min(best), max(best), 19).round(9).tolist()})
    for trim in {*best[:2], *tried[:4]}:
        law = law_at(trim)
        if law.rounding is None:
            alarming = len(law.values) - 1 - law.lowest_safe(target)
            for sums in range(max(alarming, 1), alarming + 2):
                tried.append(_peak(law_at, target, sums, trim))
    return max(tried, key=lambda trim: round(law_at(trim).at_target(target).detection, 9))


def _envelope(law: FusedLaw, target: float) -> float:
    false_alarm, detection = np.concatenate((law.tails[:, ::-1], np.ones((2, 1))), axis=1)
    return round(float(np.interp(target, np.maximum.accumulate(false_alarm), detection)), 9)


def _peak(law_at: Callable[[float], FusedLaw], target: float, sums: int, start: float) -> float:
    """The trim near `start` at which alarming on the top `sums` sums falls just short of target."""

    def excess(trim: float) -> float:
        tail = law_at(trim).tails[0]
        false_alarm = tail[-1 - sums] if sums < len(tail) else 1.0
        return math.log(max(false_alarm, 1e-300) / target) + 2e-4

    previous, trim = start, start - math.copysign(0.1, excess(start))
    for _ in range(8):
        slope = (excess(trim) - excess(previous)) / (trim - previous)
        if abs(excess(trim)) < 1e-4 or slope <= 0:
            break
        previous, trim = trim, trim - max(-4.0, min(excess(trim) / slope, 4.0))
    return trim
