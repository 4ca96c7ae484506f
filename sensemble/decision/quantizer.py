"""The quantizers of both schemes."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sensemble.laws import Floats, Law, MatchedLaw, cell_masses
from sensemble.settings import Settings

# The best cells stop moving as the signal weakens, while the arithmetic only gets noisier.
_LEAST_DEFLECTION = 0.05
# On a long batch, comparing with every edge beats a binary search and its mispredicted branches.
_MOST_COMPARED_EDGES = 127


@dataclass(frozen=True, eq=False)
class Quantizer:
    """2^L − 1 rising edges and the 2^L levels that stand for the cells between them."""

    edges: Floats
    levels: Floats

    @property
    def bits(self) -> int:
        return len(self.edges).bit_length()

    def cells(self, statistics: Floats) -> NDArray[np.uint8]:
        if len(self.edges) > min(_MOST_COMPARED_EDGES, len(statistics) // 16):
            return np.searchsorted(self.edges, statistics).astype(np.uint8)
        cells = np.zeros(len(statistics), np.uint8)
        for edge in self.edges:
            cells += (statistics > edge).view(np.uint8)
        return cells


def edges_for(law: Law, bits: int, settings: Settings) -> Floats:
    """A node's edges before any trim."""
    if settings.scheme == "paper":
        return _uniform_steps(law, bits, settings.half_range)[2:-1:2]
    return separating_edges(law, bits)


def quantizer_for(law: Law, edges: Floats, trim: float, settings: Settings) -> Quantizer:
    """The quantizer in use. Node and fusion center both derive it from the announced edges."""
    if settings.scheme == "paper":
        bits = len(edges).bit_length()
        return Quantizer(edges, _uniform_steps(law, bits, settings.half_range)[1::2])
    if trim:
        log_odds = _log(law.noise_above(edges)) - _log(law.below(edges, False))
        edges = law.noise_edge(log_odds + trim)
    masses = np.maximum(cell_masses(law, edges, False), 1e-300)
    bounds = np.concatenate(([-np.inf], edges, [np.inf]))
    return Quantizer(edges, np.clip(law.noise_moments(edges) / masses, bounds[:-1], bounds[1:]))


def _uniform_steps(law: Law, bits: int, half_range: float) -> Floats:
    """Edges and midpoints, alternating, over a range 2U wide, which is what (7) assumes.

    The energy's range is the paper's [0, 2U]. The matched filter's is centred between its means.
    """
    low = law.mean_shift / 2 - half_range if isinstance(law, MatchedLaw) else 0.0
    return low + np.linspace(0, 2 * half_range, 2 ** (bits + 1) + 1)


@lru_cache(maxsize=65_536)
def separation(law: Law, bits: int) -> float:
    """B(L): the Bhattacharyya distance between H0 and H1 that L fitted bits keep."""
    law, edges = law.separable(), separating_edges(law, bits)
    noise, signal = (np.sqrt(cell_masses(law, edges, h)) for h in (False, True))
    overlap = float(noise @ signal)
    if overlap < 0.5:
        return -math.log(overlap)
    return -math.log1p(-0.5 * float(np.sum((noise - signal) ** 2)))


@lru_cache(maxsize=65_536)
def separating_edges(law: Law, bits: int) -> Floats:
    """The edges that maximize B(L).

    At the optimum, the log-likelihood ratio at an edge is the mean of those of its two cells.
    Lloyd's iteration on that condition starts from the high-resolution solution, which is
    already close when there are many cells.
    """
    scores, signal_scores, log_ratios, compander = _normal_scores(law)
    edges = np.interp(np.arange(1, 2**bits) / 2**bits, compander, scores)
    for _ in range(24 if bits <= 3 else 4):
        signal_edges = np.interp(edges, scores, signal_scores)
        ratios = _log(_normal_masses(signal_edges)) - _log(_normal_masses(edges))
        moved = np.interp((ratios[1:] + ratios[:-1]) / 2, log_ratios, scores)
        if np.any(moved[1:] <= moved[:-1]):
            break
        edges = moved
    return _at_scores(law, edges)


@lru_cache(maxsize=16)
def _normal_scores(law: Law) -> tuple[Floats, Floats, Floats, Floats]:
    """Tabulate the problem on a scale where H0 is standard normal, and H1 nearly so.

    Returns the H0 scores, the H1 scores of the same points, the log-likelihood ratio, and the
    running share of edges that high-resolution theory puts below each point.
    """
    law = law.separable()
    deflection = law.mean_shift / math.sqrt(law.variance(False))
    if deflection < _LEAST_DEFLECTION:
        law = _strengthened(law, _LEAST_DEFLECTION / deflection)
    distance = -special.ndtri(law.noise_above(np.array([law.mean(True)]))[0])
    scores = np.linspace(-5.0, 5.5 + max(distance, 0) / 2, 161)
    below = law.below(_at_scores(law, scores), True)
    signal_scores = special.ndtri(np.clip(below, 1e-300, 1 - 1e-15))
    slope = np.gradient(signal_scores, scores, edge_order=2)
    log_ratios = np.maximum.accumulate((scores**2 - signal_scores**2) / 2 + _log(slope))
    overlap = np.exp(log_ratios / 2 - scores**2 / 2)
    density = np.cbrt(overlap * np.gradient(log_ratios) ** 2)
    compander = np.concatenate(([0.0], np.cumsum(density[1:] + density[:-1])))
    return scores, signal_scores, log_ratios, compander / compander[-1]


def _strengthened(law: Law, factor: float) -> Law:
    """The law with the same H0 and `factor` times the deflection."""
    if isinstance(law, MatchedLaw):
        return MatchedLaw(law.scale / factor, law.dof, law.snr * factor**2)
    return replace(law, snr=law.snr * factor)


def _at_scores(law: Law, scores: Floats) -> Floats:
    return law.noise_edge(special.log_ndtr(-scores) - special.log_ndtr(scores))


def _normal_masses(edges: Floats) -> Floats:
    above = np.concatenate(([1.0], special.ndtr(-edges), [0.0]))
    below = np.concatenate(([0.0], special.ndtr(edges), [1.0]))
    return np.where(above[:-1] < 0.5, above[:-1] - above[1:], below[1:] - below[:-1])


def _log(values: Floats) -> Floats:
    return np.log(np.maximum(values, 1e-300))
