"""The fusion rule for a set of transmitters: quantizers, weights α°, and the threshold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensemble.decision.fused import FusedLaw, OperatingPoint, Term, fused_law
from sensemble.decision.quantizer import Quantizer
from sensemble.decision.trim import candidate_trim
from sensemble.laws import cell_masses
from sensemble.schemes.base import Transmitter as Transmitter
from sensemble.schemes.base import scheme_of
from sensemble.settings import Settings

# With more bits than this in a window, the fused law is fine enough without a trim.
_MOST_TRIMMED_BITS = 48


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
    bits = sum(each.bits for each in transmitters)
    worth_trimming = 0 < bits <= _MOST_TRIMMED_BITS and plain.point.detection < 1 - 1e-6
    if not (worth_trimming and any(map(scheme_of(settings).trims, transmitters))):
        return plain
    trimmed = rule_at(candidate_trim(rough_law, settings.false_alarm))
    return trimmed if trimmed.point.detection > plain.point.detection else plain


def law_of_sum(contributions: Sequence[Contribution]) -> FusedLaw:
    return fused_law([part.term for part in contributions])


def _contribution(node: Transmitter, trim: float, settings: Settings, nodes: int) -> Contribution:
    scheme = scheme_of(settings)
    quantizer = scheme.quantizer(node.law, np.array(node.edges), trim, settings)
    sent = np.stack([cell_masses(node.law, quantizer.edges, h) for h in (False, True)])
    masses = scheme.received(sent, node, settings)
    if settings.combining == "equal":
        weight = 1 / math.sqrt(nodes)
    else:
        weight = scheme.weight(node, quantizer.levels, masses, settings)
    return Contribution(quantizer, weight, Term(weight * quantizer.levels, masses))
