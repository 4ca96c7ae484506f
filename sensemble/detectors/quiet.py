"""Fit scale·χ²(dof) to the energies of noise, and pick that noise out from what is not.

Every fit is by quantiles. The median sets the level, and the upper tail sets the spread, since
false alarms come from there and real noise has more in it than Gaussian noise does.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from sensemble.detectors.base import Mask, lasting
from sensemble.laws import Floats

_FEWEST_DOF = 0.5
# A quantile with fewer windows above it than this is mostly chance.
_FEWEST_ABOVE = 2
# However short the stretch, its spread is widened by no more than this.
_WIDEST_ALLOWANCE = 3.0
# A window is not noise if the bulk of the noise reaches it less often than this.
_FENCE_TAIL = 1e-5
# The tail of the noise is followed up to this multiple of its median. Beyond that, holding the
# false-alarm target would leave the sensor blind.
_HIGHEST_TAIL = 10.0
# The share of the windows, from the quietest up, taken on trust to be noise.
_TRUSTED_QUIET, _TRUSTED_UNKNOWN = 0.6, 0.25
# A weak, lasting signal stands out in averages over this many windows.
_AVERAGES = (4, 16)


class ChiSquare(NamedTuple):
    scale: float
    dof: float


@dataclass(frozen=True)
class Fitter:
    false_alarm: float
    snr: float
    most_dof: float  # of a window of white noise, which no fit may exceed

    @property
    def _margin(self) -> float:
        """A rise this small, as a share of the median, is well below any signal worth detecting."""
        return min(self.snr / 2, 2.0)

    def chi_square(self, energies: Floats) -> ChiSquare:
        """The law through the median whose tail covers every measured upper quantile."""
        return self._covering(energies[~self.spikes(energies)])

    def _covering(self, energies: Floats) -> ChiSquare:
        dof, count = self._tail_dof(energies), _independent(energies)
        # White noise has a known spread, but the median's own error adds to it.
        dof = min(dof / self._allowance(count) ** 2, self.most_dof / (1 + math.pi / 2 / count))
        return self._through(_median(energies), dof)

    def collapses(self, energies: Floats) -> bool:
        """Whether the energies spread too widely for any law that is allowed."""
        energies = energies[~self.spikes(energies)]
        return self._tail_dof(energies) < 1.2 * _FEWEST_DOF

    def least_dof(self, energies: Floats) -> float:
        """The fewest degrees of freedom that could give so steady a bulk, within its error."""
        low, high = np.maximum(np.quantile(energies, (0.2, 0.8)), 1e-300)
        error = math.exp(7 / math.sqrt(_independent(energies)))
        return float(_dof_between(0.8, 0.2, high / low)) / error

    def _tail_dof(self, energies: Floats) -> float:
        tails = self._tails(len(energies))
        ratios = np.quantile(energies, 1 - tails) / _median(energies)
        return float(_dof_between(0.5, tails, ratios).min())

    def deviation(self, correlations: Floats) -> float:
        """That of the centred normal law whose tails cover these."""
        sizes = np.abs(correlations)
        typical = _median(sizes) / special.ndtri(0.75)
        sizes = sizes[sizes <= typical * self._allowance(len(sizes)) * -special.ndtri(_FENCE_TAIL)]
        tails = self._tails(len(sizes))
        deviation = np.max(np.quantile(sizes, 1 - tails) / -special.ndtri(tails / 2))
        return float(max(deviation, typical) * self._allowance(len(sizes)))

    def spikes(self, energies: Floats) -> Mask:
        """The windows of a quiet stretch that are too loud to be its noise.

        Impulsive noise has a tail that runs on from the bulk without a break, and the law must
        cover it. What stands clear of that tail, or lasts, is a spike or an event.
        """
        loud = self._above_noise(energies, _TRUSTED_QUIET, self._margin)
        brief = ~lasting(loud)
        highest = _HIGHEST_TAIL * _median(energies[~loud])
        while loud.any():
            fence = min(_fence(self._covering(energies[~loud])), highest)
            tail = loud & brief & (energies <= fence)
            if not tail.any():
                break
            loud &= ~tail
        return loud

    def signals(self, energies: Floats) -> Mask:
        """The windows of a recording that hold signal, even when those are the most."""
        loud = self._above_noise(energies, _TRUSTED_UNKNOWN, self._margin)
        for width in _AVERAGES:
            rest = np.flatnonzero(~loud)
            if len(rest) < 10 * width:
                break
            means = np.convolve(energies[rest], np.full(width, 1 / width), "valid")
            raised = self._above_noise(means, _TRUSTED_UNKNOWN, min(self._margin, 0.25), width)
            touched = np.convolve(raised, np.ones(width)) > 0
            if touched.mean() < 1 - _TRUSTED_UNKNOWN / 2:
                loud[rest] = touched
        return loud

    def _above_noise(self, energies: Floats, trusted: float, margin: float, width: int = 1) -> Mask:
        """Grow the noise upwards from the quietest windows until a fence stops it.

        Nothing within `margin` of the median is fenced off.
        """
        ordered = np.sort(energies)
        count = max(math.ceil(trusted * len(ordered)), min(len(ordered), 3))
        while True:
            median = _median(ordered[:count])
            low, high = np.maximum(np.quantile(ordered[:count], (0.2, 0.8)), 1e-12 * median)
            dof = min(float(_dof_between(0.8, 0.2, high / low)), self.most_dof * width)
            bulk = self._through(median, dof / self._allowance(count / width) ** 2)
            fence = max(_fence(bulk), median * (1 + margin))
            grown = int(np.searchsorted(ordered, fence, "right"))
            if grown <= count:
                return np.asarray(energies > fence)
            count = grown

    def _through(self, median: float, dof: float) -> ChiSquare:
        dof = max(float(dof), _FEWEST_DOF)
        return ChiSquare(median / float(special.chdtri(dof, 0.5)), dof)

    def _tails(self, count: int) -> Floats:
        """The upper tails to match: out to the target, or as far as this many windows show."""
        furthest = min(max(min(self.false_alarm, 0.05), _FEWEST_ABOVE / count), 0.15)
        return np.geomspace(0.15, furthest, 6)

    def _allowance(self, count: float) -> float:
        """How much wider the next window's law is than one estimated from `count` windows.

        This is Student's prediction interval, with a third of the degrees of freedom, as a few
        quantiles use the data about a third as well as moments do.
        """
        tail = min(self.false_alarm, 0.05)
        ratio = special.stdtrit(max(count / 3, 2.0), tail) / special.ndtri(tail)
        return min(float(ratio) * math.sqrt(1 + math.pi / 2 / count), _WIDEST_ALLOWANCE)


def _fence(law: ChiSquare) -> float:
    return law.scale * float(special.chdtri(law.dof, _FENCE_TAIL))


def _median(values: Floats) -> float:
    """The median, kept above zero for noise that is mostly below one quantization step."""
    return float(np.median(values)) or float(np.mean(values)) or 1e-70


def _dof_between(lower: float, upper: Floats | float, ratio: Floats | float) -> Floats:
    """The dof at which the quantiles with these upper tails stand in this ratio, by bisection."""
    small = np.full(np.shape(ratio), math.log(_FEWEST_DOF))
    large = np.full(np.shape(ratio), math.log(1e8))
    for _ in range(20):
        middle = (small + large) / 2
        too_wide = special.chdtri(np.exp(middle), upper) > ratio * special.chdtri(
            np.exp(middle), lower
        )
        small, large = np.where(too_wide, middle, small), np.where(too_wide, large, middle)
    return np.asarray(np.exp(small))


def _independent(energies: Floats) -> float:
    """How many independent windows these are worth, from the likeness of neighbours' ranks."""
    ranks = np.argsort(np.argsort(energies)) - (len(energies) - 1) / 2
    likeness = max(float(ranks[1:] @ ranks[:-1] / max(ranks @ ranks, 1.0)), 0.0)
    return max(len(energies) * (1 - likeness) / (1 + likeness), 1.0)
