"""The matched filter of the paper's footnote: a window's correlation with `template`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sensemble.detectors.base import Mask, Measure, Noise, Samples, Windowing
from sensemble.detectors.modelled import ModelledDetector
from sensemble.detectors.quiet import Fitter
from sensemble.detectors.trend import energies_of, to_mean_length, without_trend
from sensemble.errors import InputError
from sensemble.laws import WIDEST_SEPARATION, Floats
from sensemble.settings import Settings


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
        snr = min(self.snr, WIDEST_SEPARATION**2 / self.dof)
        return MatchedLaw(self.scale * math.sqrt(self.snr / snr), self.dof, snr)

    def strengthened(self, factor: float) -> "MatchedLaw":
        return MatchedLaw(self.scale / factor, self.dof, self.snr * factor**2)

    def guarded(self) -> "MatchedLaw":
        """A separable law's edges are half-way to its mean; these are a quarter of the way."""
        louder = max(math.sqrt(self.dof * self.snr) / WIDEST_SEPARATION / 2, 1.0)
        return MatchedLaw(self.scale * louder, self.dof, self.snr)

    def range_start(self, half_range: float) -> float:
        """Centred between the two means, where a single bit should split."""
        return self.mean_shift / 2 - half_range

    def draw(self, signal: bool, count: int, rng: np.random.Generator) -> Floats:
        return rng.normal(self.mean(signal), self._deviation, count)


class MatchedDetector(ModelledDetector):
    floor_exponent = 0.5

    def adapted(self, windowing: Windowing, settings: Settings) -> Windowing:
        if windowing.is_complex:
            raise InputError(
                'detector = "matched" needs real samples: the phase of an I/Q signal is unknown'
            )
        if windowing.channels > 1:
            raise InputError('detector = "matched" needs one channel, for it has one template')
        template = _template(settings)
        if np.ptp(template) <= 1e-9:
            raise InputError(
                'detector = "matched" on a recording needs a template that varies: '
                "a constant signal is removed along with the sensor's offset"
            )
        if abs(len(template) - windowing.length) >= 1:
            raise InputError(
                f"template has {len(template)} values, but a window holds {windowing.length:g} "
                f"samples at {windowing.rate:g} Hz"
            )
        level, straightened = (energies_of(without_trend(template[None], n))[0] for n in (1, 2))
        mostly_slope = straightened < level / 2
        return replace(windowing, terms=min(windowing.terms, 1)) if mostly_slope else windowing

    def measure(
        self, windowing: Windowing, settings: Settings, filtered: Callable[[Floats], Floats]
    ) -> Measure:
        template, terms = filtered(_template(settings)), windowing.terms

        def measure(rows: Samples, present: Mask | None) -> tuple[Floats, Floats]:
            rest = without_trend(rows, terms, present)
            shape: Samples = np.zeros((1, rows.shape[1]))
            shape[0, : len(template)] = template[: rows.shape[1]]
            shape = without_trend(shape if present is None else shape * present, terms, present)
            # At unit norm the correlation has the noise's own variance, whatever its length.
            norm = np.maximum(np.linalg.norm(shape, axis=1), np.finfo(float).tiny)
            energies = energies_of(rest) * to_mean_length(windowing, rows, present)
            return energies, np.vecdot(rest, shape) / norm

        return measure

    def simulated(self, samples: Floats, signal: Floats) -> Floats:
        return np.asarray(np.einsum("n,nw->w", signal, samples))

    def law(self, scale: float, dof: float, snr: float) -> MatchedLaw:
        return MatchedLaw(scale, dof, snr)

    def fitted(self, statistics: Floats, fitter: Fitter, noise: Noise) -> tuple[MatchedLaw, float]:
        """The law is for the template at the signal's energy E, and not at unit energy."""
        samples = len(_template(noise.settings))
        law = MatchedLaw(fitter.deviation(statistics) ** 2, samples, fitter.snr)
        return law, math.sqrt(law.mean_shift)


def _template(settings: Settings) -> Floats:
    template = np.array(settings.template or (1.0,))
    return np.asarray(template / np.abs(template).max())


DETECTOR = MatchedDetector()
