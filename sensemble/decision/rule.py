"""The fusion rule for a set of transmitters: quantizers, weights α°, and the threshold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensemble.decision.fused import FusedLaw, OperatingPoint, Term, fused_law
from sensemble.decision.quantizer import Quantizer, quantizer_for
from sensemble.decision.trim import candidate_trim
from sensemble.laws import Floats, Law, cell_masses
from sensemble.settings import Settings

# With more bits than this in a window, the fused law is fine enough without a trim.
_MOST_TRIMMED_BITS = 48
# A report that is certain under H1 has no variance; this floor keeps its weight finite.
_LEAST_RELATIVE_VARIANCE = 1e-9


@dataclass(frozen=True)
class Transmitter:
    """What the fusion center must know of a node: its law, and its edges before the trim."""

    law: Law
    edges: tuple[float, ...]
    bit_error_rate: float = 0.0
    code: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Contribution:
    quantizer: Quantizer
    weight: float
    term: Term


@dataclass(frozen=True, eq=False)
class Rule:
    """Decide 1 when Σ weight·level > `point.threshold`. The rates are for the bits really sent."""

    trim: float
    contributions: tuple[Contribution, ...]
    point: OperatingPoint


def fusion_rule(
    transmitters: Sequence[Transmitter], settings: Settings, nodes: int, trim: float | None = None
) -> Rule:
    """The rule for these transmitters in a network of `nodes`; with the best trim, unless given."""

    def contributions(shift: float) -> tuple[Contribution, ...]:
        made = {each: _contribution(each, shift, settings, nodes) for each in set(transmitters)}
        return tuple(made[each] for each in transmitters)

    def rule_at(shift: float) -> Rule:
        parts = contributions(shift)
        return Rule(shift, parts, law_of_sum(parts).at_target(settings.false_alarm))

    def rough_law(shift: float) -> FusedLaw:
        return fused_law([part.term for part in contributions(shift)], atoms=2**11, grid=2**12)

    if trim is not None:
        return rule_at(trim)
    plain = rule_at(0.0)
    bits = sum(len(each.edges).bit_length() for each in transmitters)
    worth_trimming = 0 < bits <= _MOST_TRIMMED_BITS and plain.point.detection < 1 - 1e-6
    if settings.scheme == "paper" or not worth_trimming:
        return plain
    trimmed = rule_at(candidate_trim(rough_law, settings.false_alarm))
    return trimmed if trimmed.point.detection > plain.point.detection else plain


def law_of_sum(contributions: Sequence[Contribution]) -> FusedLaw:
    return fused_law([part.term for part in contributions])


def paper_weight(law: Law, bits: float, half_range: float) -> float:
    """Equation (15), with the quantization noise of (7)."""
    return law.mean_shift / (law.variance(True) + quantization_noise(bits, half_range))


def quantization_noise(bits: float, half_range: float) -> float:
    """Equation (7): σ_v² = U²/(3·4^L)."""
    return float(half_range**2 / (3 * 4**bits))


def _contribution(node: Transmitter, trim: float, settings: Settings, nodes: int) -> Contribution:
    quantizer = quantizer_for(node.law, np.array(node.edges), trim, settings)
    masses = np.stack([cell_masses(node.law, quantizer.edges, h) for h in (False, True)])
    if settings.combining == "equal":
        weight = 1 / math.sqrt(nodes)
    elif settings.scheme == "paper":
        weight = paper_weight(node.law, quantizer.bits, settings.half_range)
    else:
        weight = _fitted_weight(quantizer.levels, masses)
    return Contribution(quantizer, weight, Term(weight * quantizer.levels, masses))


def _fitted_weight(levels: Floats, masses: Floats) -> float:
    """Rule (15) with the quantizer's true moments: the mean shift over the variance under H1."""
    without, present = masses @ levels
    shift = float(present - without)
    if shift <= 0:
        return 0.0
    variance = float(masses[1] @ (levels - present) ** 2)
    return shift / max(variance, _LEAST_RELATIVE_VARIANCE * shift**2)
