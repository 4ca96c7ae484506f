"""The paper's detector: a window's energy, equation (3), whose law is chi-square."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sensemble.detectors.base import Mask, Measure, Noise, Samples, Windowing
from sensemble.detectors.modelled import ModelledDetector
from sensemble.detectors.quiet import Fitter
from sensemble.detectors.trend import energies_of, to_mean_length, without_trend
from sensemble.laws import WIDEST_SEPARATION, Floats, cell_masses
from sensemble.settings import Settings

# Past this mean the series for the non-central law is slow, and Sankaran's form is within 1e-7.
_LONGEST_SERIES = 1e5
# The energy of uniform noise is 2.5 times steadier than that of Gaussian noise. Past this, it is
# not noise at all.
_STEADIEST = 3.0
# With fewer degrees of freedom than this, honest noise can fit the lowest that is allowed.
_FEWEST_TO_COLLAPSE = 6.0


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
        return self.dof * self.scale * self.snr

    def below(self, x: Floats, signal: bool) -> Floats:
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
        return np.asarray(special.chdtrc(self.dof, np.maximum(x, 0) / self.scale))

    def noise_edge(self, log_odds: Floats) -> Floats:
        edges = np.empty_like(log_odds)
        upper, tail = log_odds < 0, special.expit(-np.abs(log_odds))
        edges[upper] = special.gammainccinv(self.dof / 2, tail[upper])
        edges[~upper] = special.gammaincinv(self.dof / 2, tail[~upper])
        return 2 * self.scale * edges

    def noise_moments(self, edges: Floats) -> Floats:
        return self.mean(False) * cell_masses(replace(self, dof=self.dof + 2), edges, False)

    def separable(self) -> "EnergyLaw":
        root = math.sqrt(self.dof) + WIDEST_SEPARATION * (0.75 + 0.25 / (1 + self.dof / 100))
        return replace(self, snr=min(self.snr, root**2 / self.dof - 1))

    def strengthened(self, factor: float) -> "EnergyLaw":
        return replace(self, snr=self.snr * factor)

    def guarded(self) -> "EnergyLaw":
        """Half of the spare decibels guard against drift, and half against a weaker signal."""
        gain = math.sqrt((1 + self.snr) / (1 + self.separable().snr))
        return EnergyLaw(self.scale * gain, self.dof, self.separable().snr)

    def range_start(self, half_range: float) -> float:
        return 0.0

    def draw(self, signal: bool, count: int, rng: np.random.Generator) -> Floats:
        return self.scale * rng.noncentral_chisquare(self.dof, self.dof * self.snr * signal, count)


def energy_measure(windowing: Windowing) -> Measure:
    def measure(rows: Samples, present: Mask | None) -> tuple[Floats, Floats]:
        if windowing.terms == 1 and present is None:
            energies = _energies_about_mean(rows)
        else:
            energies = energies_of(without_trend(rows, windowing.terms, present))
        energies *= to_mean_length(windowing, rows, present)
        return energies, energies

    return measure


def _energies_about_mean(rows: Samples) -> Floats:
    """Σ|x|² − N·|mean|², which copies nothing, except where it would cancel too many digits."""
    totals = energies_of(rows)
    energies = totals - np.abs(rows.sum(axis=1)) ** 2 / rows.shape[1]
    inexact = (energies < 1e-4 * totals) | np.isinf(totals)
    energies[inexact] = energies_of(without_trend(rows[inexact], 1))
    return np.asarray(energies)


class EnergyDetector(ModelledDetector):
    def measure(
        self, windowing: Windowing, settings: Settings, filtered: Callable[[Floats], Floats]
    ) -> Measure:
        return energy_measure(windowing)

    def simulated(self, samples: Floats, signal: Floats) -> Floats:
        return np.asarray(np.einsum("nw,nw->w", samples, samples))

    def law(self, scale: float, dof: float, snr: float) -> EnergyLaw:
        return EnergyLaw(scale, dof, snr)

    def fitted(self, statistics: Floats, fitter: Fitter, noise: Noise) -> tuple[EnergyLaw, float]:
        return EnergyLaw(*fitter.chi_square(statistics), fitter.snr), 1.0

    def misfit(self, statistics: Floats, fitter: Fitter, noise: Noise) -> str | None:
        # No filter's edges are sharp, and a very short window always has a degree or two.
        expected = noise.windowing.most_dof * min(1.2 * noise.windowing.width, 1) + 2
        if (steadiness := fitter.least_dof(statistics)) > _STEADIEST * expected:
            return (
                f"its energy is as steady as noise with over {steadiness:,.0f} degrees of freedom, "
                f"but a window holds at most {expected:,.0f}, so a steady carrier or tone fills "
                "the band. Choose a `band` that leaves it out, or set whiten = true"
            )
        if expected > _FEWEST_TO_COLLAPSE and fitter.collapses(statistics):
            return (
                "the fit collapsed, because the noise is never quiet or comes in bursts. Use "
                'detector = "onset", or give a `quiet` stretch or `track_seconds`'
            )
        return None


DETECTOR = EnergyDetector()
