"""The law of a node's statistic T over one window, without signal (H0) and with it (H1)."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

Floats = NDArray[np.float64]

# Past this many standard deviations between H0 and H1, both errors are near 1e-9 and a
# quantizer designed for a stronger signal would need tails that doubles cannot hold.
_WIDEST_SEPARATION = 12.0
# Past this mean the series for the non-central law is slow, and Sankaran's form is within 1e-7.
_LONGEST_SERIES = 1e5


@dataclass(frozen=True)
class EnergyLaw:
    """Equation (3): T/scale is chi-square with `dof` degrees, non-central (dof·ξ) under H1."""

    scale: float
    dof: float
    snr: float

    def mean(self, signal: bool) -> float:
        return self.dof * self.scale * (1 + self.snr * signal)

    def variance(self, signal: bool) -> float:
        return 2 * self.dof * self.scale**2 * (1 + 2 * self.snr * signal)

    @property
    def mean_shift(self) -> float:
        """E[T|H1] − E[T|H0], without the cancellation of a subtraction."""
        return self.dof * self.scale * self.snr

    def below(self, x: Floats, signal: bool) -> Floats:
        """P(T ≤ x)."""
        z = np.maximum(x, 0) / self.scale
        if not signal:
            return np.asarray(special.chdtr(self.dof, z))
        k, shift = self.dof, self.dof * self.snr
        if k + shift < _LONGEST_SERIES:
            return np.asarray(special.chndtr(np.minimum(z, 100 * _LONGEST_SERIES), k, shift))
        h = 1 - 2 / 3 * (k + shift) * (k + 3 * shift) / (k + 2 * shift) ** 2
        p, m = (k + 2 * shift) / (k + shift) ** 2, (h - 1) * (1 - 3 * h)
        centre = 1 + h * p * (h - 1 - (2 - h) * m * p / 2)
        spread = h * math.sqrt(2 * p) * (1 + m * p / 2)
        return np.asarray(special.ndtr(((z / (k + shift)) ** h - centre) / spread))

    def noise_above(self, x: Floats) -> Floats:
        """P(T > x | H0), accurate far into the tail."""
        return np.asarray(special.chdtrc(self.dof, np.maximum(x, 0) / self.scale))

    def noise_edge(self, log_odds: Floats) -> Floats:
        """The x at which P(T > x | H0) has these log-odds."""
        edges = np.empty_like(log_odds)
        upper, tail = log_odds < 0, special.expit(-np.abs(log_odds))
        edges[upper] = special.gammainccinv(self.dof / 2, tail[upper])
        edges[~upper] = special.gammaincinv(self.dof / 2, tail[~upper])
        return 2 * self.scale * edges

    def noise_moments(self, edges: Floats) -> Floats:
        """E[T; T in the cell | H0] for each cell between the edges."""
        return self.mean(False) * cell_masses(replace(self, dof=self.dof + 2), edges, False)

    def separable(self) -> "EnergyLaw":
        """This law, with a very strong signal weakened to one that is still never missed."""
        root = math.sqrt(self.dof) + _WIDEST_SEPARATION * (0.75 + 0.25 / (1 + self.dof / 100))
        return replace(self, snr=min(self.snr, root**2 / self.dof - 1))


@dataclass(frozen=True)
class MatchedLaw:
    """The paper's footnote: T = Σ x·s is normal, with mean 0 under H0 and E = Σ s² under H1.

    `scale` is the noise variance σ² and `dof` is N, so E = N·σ²·ξ and Var T = σ²·E.
    """

    scale: float
    dof: float
    snr: float

    def mean(self, signal: bool) -> float:
        return self.mean_shift * signal

    def variance(self, signal: bool) -> float:
        return self.scale * self.mean_shift

    @property
    def mean_shift(self) -> float:
        return self.dof * self.scale * self.snr

    @property
    def _deviation(self) -> float:
        return self.scale * math.sqrt(self.dof * self.snr)

    def below(self, x: Floats, signal: bool) -> Floats:
        return np.asarray(special.ndtr((x - self.mean(signal)) / self._deviation))

    def noise_above(self, x: Floats) -> Floats:
        return np.asarray(special.ndtr(-x / self._deviation))

    def noise_edge(self, log_odds: Floats) -> Floats:
        z = special.ndtri(special.expit(-np.abs(log_odds)))
        return np.asarray(np.sign(log_odds) * z * self._deviation)

    def noise_moments(self, edges: Floats) -> Floats:
        density = np.exp(-0.5 * (edges / self._deviation) ** 2) / math.sqrt(2 * math.pi)
        return -self._deviation * np.diff(density, prepend=0.0, append=0.0)

    def separable(self) -> "MatchedLaw":
        """This law with the same H0, and a very strong signal weakened as for the energy."""
        snr = min(self.snr, _WIDEST_SEPARATION**2 / self.dof)
        return MatchedLaw(self.scale * math.sqrt(self.snr / snr), self.dof, snr)


Law = EnergyLaw | MatchedLaw


def law_of(detector: str, scale: float, dof: float, snr: float) -> Law:
    return (MatchedLaw if detector == "matched" else EnergyLaw)(scale, dof, snr)


def cell_masses(law: Law, edges: Floats, signal: bool) -> Floats:
    """The probability of each of the len(edges) + 1 cells. A cell includes its upper edge."""
    below = np.concatenate(([0.0], law.below(edges, signal), [1.0]))
    masses = below[1:] - below[:-1]
    if not signal:
        # False-alarm targets are tiny, so the upper cells come from the upper tail itself.
        above = np.concatenate(([1.0], law.noise_above(edges), [0.0]))
        masses = np.where(above[:-1] < 0.5, above[:-1] - above[1:], masses)
    return np.asarray(np.maximum(masses, 0.0))
