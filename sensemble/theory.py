"""The paper's own model of the system, and the bound that no quantizer can pass.

In that model bits may be fractional, quantization adds independent uniform noise (6), and every
node reports, even at no power. `design` gives the rates for the bits that are really sent.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from sensemble import registry
from sensemble.allocation.optimum import optimal_powers
from sensemble.channel import capacity_bits, channel_of
from sensemble.decision.fused import Term, fused_law
from sensemble.decision.quantizer import separating_edges
from sensemble.laws import Floats, Law, cell_masses
from sensemble.scenario.loading import Scenario
from sensemble.schemes import paper
from sensemble.schemes.base import scheme_of
from sensemble.schemes.paper import flip_noise, quantization_noise
from sensemble.settings import MAX_BITS
from sensemble.simulation import simulated_law


@dataclass(frozen=True, eq=False)
class Trials:
    """Draws for a Monte Carlo, one row per node. They serve any powers and weights."""

    statistics: tuple[Floats, Floats]  # T under H0 and H1
    errors: Floats  # uniform, with unit variance


@dataclass(frozen=True, eq=False)
class AdditiveModel:
    """T_f = Σ α·(T + v), with p, L by (5) with equality, σ_v² by (7), and α for each node."""

    laws: tuple[Law, ...]
    powers: Floats
    bits: Floats
    noises: Floats
    weights: Floats

    def detection(self, false_alarm: Floats | float) -> Floats:
        """Formula (12), which takes T_f to be Gaussian."""
        shift = self.weights @ [law.mean_shift for law in self.laws]
        margin = shift + special.ndtri(false_alarm) * self._deviation(False)
        return np.asarray(special.ndtr(margin / self._deviation(True)))

    def threshold(self, false_alarm: float) -> float:
        """The Gaussian threshold. The paper's (9) adds U to the mean, but v has mean zero."""
        mean = self.weights @ [law.mean(False) for law in self.laws]
        return float(mean - special.ndtri(false_alarm) * self._deviation(False))

    def fused(self, trials: Trials, signal: bool) -> Floats:
        error = (self.weights * np.sqrt(self.noises)) @ trials.errors
        return np.asarray(self.weights @ trials.statistics[signal] + error)

    def measured_detection(self, trials: Trials, false_alarm: float) -> float:
        """At the threshold that the trials without signal pass at just this rate."""
        threshold = np.quantile(self.fused(trials, False), 1 - false_alarm)
        return float(np.mean(self.fused(trials, True) > threshold))

    def _deviation(self, signal: bool) -> float:
        """The root of (10)."""
        variances = self.noises + [law.variance(signal) for law in self.laws]
        return math.sqrt(self.weights**2 @ variances)


def additive_model(scenario: Scenario) -> AdditiveModel:
    """The paper's model of a scenario's sensors: (24) and (15), or equal powers or weights."""
    settings, sensors = scenario.settings, scenario.sensors
    if scheme_of(settings) is not paper.SCHEME:
        raise ValueError(f"the additive model is the paper scheme's, not {settings.scheme!r}")
    laws = _laws(scenario)
    powers = [settings.power_budget / len(sensors)] * len(sensors)
    if not registry.find("solver", settings.solver).equal_shares:
        pairs = zip(laws, sensors, strict=True)
        demands = [paper.SCHEME.demand(law, channel_of(s), settings) for law, s in pairs]
        _, powers = optimal_powers(demands, settings.power_budget)
    bits = [capacity_bits(p, s.gain, s.channel_noise) for p, s in zip(powers, sensors, strict=True)]
    half_range, rates = settings.half_range, [sensor.bit_error_rate for sensor in sensors]
    noises = [
        quantization_noise(each, half_range) + flip_noise(each, half_range, rate)
        for each, rate in zip(bits, rates, strict=True)
    ]
    weights = [
        law.mean_shift / (law.variance(True) + noise)
        for law, noise in zip(laws, noises, strict=True)
    ]
    if settings.combining == "equal":
        weights = [1 / math.sqrt(len(sensors))] * len(sensors)
    return AdditiveModel(laws, *map(np.array, (powers, bits, noises, weights)))


def draw_trials(laws: Sequence[Law], count: int, rng: np.random.Generator) -> Trials:
    """T comes from its exact law, so a Monte Carlo tests the Gaussian step of (12)."""
    without, present = (np.stack([law.draw(h, count, rng) for law in laws]) for h in (False, True))
    return Trials((without, present), math.sqrt(3) * rng.uniform(-1, 1, without.shape))


def unquantized_detection(scenario: Scenario) -> float:
    """The likelihood-ratio test on every node's exact statistic, at the false-alarm target.

    By the Neyman–Pearson lemma no powers, quantizers or weights detect more. The law is summed
    over 256 cells per node, which costs less than 1e-4 of detection at the paper's set-ups.
    """
    terms = []
    for law in _laws(scenario):
        edges = separating_edges(law, MAX_BITS)
        masses = np.stack([cell_masses(law, edges, signal) for signal in (False, True)])
        without, present = np.log(np.maximum(masses, 1e-30))
        terms.append(Term(np.maximum.accumulate(present - without), masses))
    false_alarm, detection = fused_law(terms, atoms=2**10, grid=2**16).tails[:, ::-1]
    target = scenario.settings.false_alarm
    return min(float(np.interp(target, np.maximum.accumulate(false_alarm), detection)), 1.0)


def _laws(scenario: Scenario) -> tuple[Law, ...]:
    return tuple(simulated_law(sensor, scenario.settings) for sensor in scenario.sensors)
