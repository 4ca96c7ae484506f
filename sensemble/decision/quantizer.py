"""A quantizer, the edges that best tell signal from noise, and how a trim moves them."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sensemble.channel import through_bit_errors
from sensemble.laws import Floats, Law, cell_masses

# The best cells stop moving as the signal weakens, while the arithmetic only gets noisier.
_LEAST_DEFLECTION = 0.05
# On a long batch, comparing with every edge beats a binary search and its mispredicted branches.
_MOST_COMPARED_EDGES = 127
# A tail below this has lost its digits, so its edge cannot be found again from it.
_LEAST_TAIL = 1e-290

Cells = NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class Quantizer:
    """Rising edges, and the levels that stand for the cells between them."""

    edges: Floats
    levels: Floats

    @property
    def bits(self) -> int:
        return len(self.edges).bit_length()

    def cells(self, statistics: Floats) -> Cells:
        if len(self.edges) > min(_MOST_COMPARED_EDGES, len(statistics) // 16):
            return np.searchsorted(self.edges, statistics).astype(np.uint8)
        cells = np.zeros(len(statistics), np.uint8)
        for edge in self.edges:
            cells += (statistics > edge).view(np.uint8)
        return cells


def trimmed_edges(law: Law, edges: Floats, trim: float) -> Floats:
    """The edges with `trim` added to the log-odds that noise passes each."""
    if not trim:
        return edges
    above = law.noise_above(edges)
    moved = law.noise_edge(_log(above) - _log(law.below(edges, False)) + trim)
    if above[-1] >= _LEAST_TAIL:
        return moved
    # An edge that moves stops at one that stays, so that they still rise.
    stays = above < _LEAST_TAIL
    return np.where(stays, edges, np.minimum(moved, edges[stays][0]))


@lru_cache(maxsize=65_536)
def separation(law: Law, bits: int, bit_error_rate: float = 0.0) -> float:
    """B(L): the Bhattacharyya distance between H0 and H1 that L fitted bits keep on arrival."""
    law, edges = law.separable(), separating_edges(law, bits)
    sent = np.stack([cell_masses(law, edges, h) for h in (False, True)])
    noise, signal = np.sqrt(through_bit_errors(sent, bit_error_rate))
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
        law = law.strengthened(_LEAST_DEFLECTION / deflection)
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


def _at_scores(law: Law, scores: Floats) -> Floats:
    return law.noise_edge(special.log_ndtr(-scores) - special.log_ndtr(scores))


def _normal_masses(edges: Floats) -> Floats:
    above = np.concatenate(([1.0], special.ndtr(-edges), [0.0]))
    below = np.concatenate(([0.0], special.ndtr(edges), [1.0]))
    return np.where(above[:-1] < 0.5, above[:-1] - above[1:], below[1:] - below[:-1])


def _log(values: Floats) -> Floats:
    return np.log(np.maximum(values, 1e-300))
