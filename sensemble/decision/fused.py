"""The law of the fused statistic (8), a sum of independent discrete terms, and its threshold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensemble.laws import Floats

EXACT_ATOMS = 2**18
GRID_POINTS = 2**18

# Sums this close, relative to the statistic's size, differ only by the order of addition.
_SAME_SUM = 1e-12
# What the rounding noise of the transforms could hide in a tail.
_TRANSFORM_NOISE = 1e-14


@dataclass(frozen=True, eq=False)
class Term:
    """One node's α·T̂: its rising values, and their probabilities under H0 (row 0) and H1."""

    values: Floats
    masses: Floats


@dataclass(frozen=True)
class OperatingPoint:
    threshold: float
    false_alarm: float
    detection: float


@dataclass(frozen=True)
class Rounding:
    """How far, in grid points, the true sum can exceed the one on the grid."""

    worst: float
    squared_ranges: float  # of the terms' errors, which are independent and centred under H0

    def margin(self, risk: float) -> tuple[int, float]:
        """A margin, and the chance that the error passes it: none, or `risk` by Hoeffding."""
        likely = math.sqrt(self.squared_ranges * math.log(1 / risk) / 2)
        return (math.ceil(likely), risk) if likely < self.worst else (math.ceil(self.worst), 0.0)


@dataclass(frozen=True, eq=False)
class FusedLaw:
    """Rising values, and in `tails[h, k]` the probability of a sum above the k-th of them.

    A law on a grid has `rounding`; one without it is exact.
    """

    values: Floats
    tails: Floats
    rounding: Rounding | None = None

    def above(self, thresholds: Floats) -> Floats:
        """The probabilities, under H0 and H1, of a sum above each threshold."""
        tails = np.concatenate((np.ones((2, 1)), self.tails), axis=1)
        return tails[:, np.searchsorted(self.values, thresholds, "right")]

    def point(self, index: int) -> OperatingPoint:
        """The test that alarms above the value at this index."""
        if index + 1 < len(self.values):
            # Halfway to the next sum, so that no rounding of a statistic can change a decision.
            threshold = (self.values[index] + self.values[index + 1]) / 2
        else:
            threshold = self.values[-1] + max(abs(self.values[-1]), abs(self.values[0])) * 1e-6
        false_alarm, detection = np.clip(self.tails[:, index], 0, 1)
        return OperatingPoint(float(threshold), float(false_alarm), float(detection))

    def lowest_safe(self, target: float) -> int:
        """The index of the lowest threshold whose false alarms do not exceed the target."""
        allowed, margin = target * (1 - 1e-9), 0
        if self.rounding:
            margin, risk = self.rounding.margin(target / 1_000)
            allowed -= risk + _TRANSFORM_NOISE
        unsafe = np.flatnonzero(self.tails[0] > allowed)
        index = int(unsafe[-1]) + 1 if len(unsafe) else 0
        return min(index + margin, len(self.values) - 1)

    def at_target(self, target: float) -> OperatingPoint:
        return self.point(self.lowest_safe(target))


def fused_law(terms: Sequence[Term], atoms: int = EXACT_ATOMS, grid: int = GRID_POINTS) -> FusedLaw:
    """The exact law while it has few enough distinct sums, and a grid after that."""
    return _enumerated(terms, atoms) or _gridded(terms, grid)


def _enumerated(terms: Sequence[Term], atoms: int) -> FusedLaw | None:
    tolerance = _SAME_SUM * sum(float(np.abs(term.values).max()) for term in terms)
    values, masses = np.zeros(1), np.ones((2, 1))
    for term in terms:
        if len(values) * len(term.values) > atoms:
            return None
        values = np.add.outer(term.values, values).ravel()
        masses = (term.masses[:, :, None] * masses[:, None, :]).reshape(2, -1)
        order = np.argsort(values, kind="stable")
        values, masses = values[order], masses[:, order]
        ends = np.flatnonzero(values[1:] - values[:-1] > tolerance)
        if len(ends) + 1 < len(values):
            masses = np.add.reduceat(masses, np.concatenate(([0], ends + 1)), axis=1)
            values = values[np.append(ends, -1)]
    return FusedLaw(values, _tails(masses))


def _gridded(terms: Sequence[Term], points: int) -> FusedLaw:
    step = sum(float(term.values[-1] - term.values[0]) for term in terms) / points
    parts: list[Floats] = []
    start = excess = squared_ranges = 0.0
    for term in terms:
        places = (term.values - term.values[0]) / step
        bins = np.rint(places).astype(np.intp)
        # Centring the rounding errors keeps the predicted rates unbiased.
        errors = places - bins
        centre = float(errors @ term.masses[0])
        start += term.values[0] + centre * step
        excess += errors.max() - centre
        squared_ranges += np.ptp(errors) ** 2
        parts.append(np.array([np.bincount(bins, row) for row in term.masses], float))
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=False)
        parts = [_convolve(a, b) for a, b in pairs] + parts[len(parts) // 2 * 2 :]
    masses = np.pad(parts[0], ((0, 0), (0, math.ceil(excess) + 1)))
    values = start + step * np.arange(masses.shape[1])
    return FusedLaw(values, _tails(masses), Rounding(excess, squared_ranges))


def _convolve(first: Floats, second: Floats) -> Floats:
    length = first.shape[1] + second.shape[1] - 1
    size = 1 << (length - 1).bit_length()
    size = next(size * k // 16 for k in (9, 10, 12, 15, 16) if size * k // 16 >= length)
    return np.fft.irfft(np.fft.rfft(first, size) * np.fft.rfft(second, size), size)[:, :length]


def _tails(masses: Floats) -> Floats:
    tails = np.zeros_like(masses)
    tails[:, :-1] = np.cumsum(masses[:, :0:-1], axis=1)[:, ::-1]
    return tails
