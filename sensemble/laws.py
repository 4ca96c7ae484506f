"""The law of a node's statistic T over one window, without signal (H0) and with it (H1)."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# Past this many standard deviations between H0 and H1, both errors are near 1e-9 and a
# quantizer designed for a stronger signal would need tails that doubles cannot hold.
WIDEST_SEPARATION = 12.0


class Law(Protocol):
    """Each detector's file has its own. It must be hashable, and equal to one with its numbers."""

    @property
    def scale(self) -> float: ...

    @property
    def dof(self) -> float: ...

    @property
    def snr(self) -> float: ...

    @property
    def mean_shift(self) -> float:
        """E[T|H1] − E[T|H0], without the cancellation of a subtraction."""

    def mean(self, signal: bool) -> float: ...

    def variance(self, signal: bool) -> float: ...

    def below(self, x: Floats, signal: bool) -> Floats:
        """P(T ≤ x)."""

    def noise_above(self, x: Floats) -> Floats:
        """P(T > x | H0), accurate far into the tail."""

    def noise_edge(self, log_odds: Floats) -> Floats:
        """The x at which P(T > x | H0) has these log-odds."""

    def noise_moments(self, edges: Floats) -> Floats:
        """E[T; T in the cell | H0] for each cell between the edges."""

    def separable(self) -> "Law":
        """This law with the same H0, and a very strong signal weakened to one never missed."""

    def strengthened(self, factor: float) -> "Law":
        """This law with the same H0, and `factor` times the deflection."""

    def guarded(self) -> "Law":
        """The law to place edges for: its noise is as much louder as a strong signal can spare."""

    def range_start(self, half_range: float) -> float:
        """Where the paper's uniform quantizer begins. It is 2U wide, which is what (7) assumes."""

    def draw(self, signal: bool, count: int, rng: np.random.Generator) -> Floats: ...

    def __hash__(self) -> int: ...


def cell_masses(law: Law, edges: Floats, signal: bool) -> Floats:
    """The probability of each of the len(edges) + 1 cells. A cell includes its upper edge."""
    below = np.concatenate(([0.0], law.below(edges, signal), [1.0]))
    masses = below[1:] - below[:-1]
    if not signal:
        # False-alarm targets are tiny, so the upper cells come from the upper tail itself.
        above = np.concatenate(([1.0], law.noise_above(edges), [0.0]))
        masses = np.where(above[:-1] < 0.5, above[:-1] - above[1:], masses)
    return np.asarray(np.maximum(masses, 0.0))
