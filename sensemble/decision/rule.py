"""The fusion rule for a set of transmitters: quantizers, weights α°, and the threshold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensemble.decision.fused import FusedLaw, OperatingPoint, Term, fused_law
from sensemble.decision.quantizer import Quantizer
from sensemble.decision.trim import candidate_trim
from sensemble.laws import Floats, cell_masses
from sensemble.schemes.base import Transmitter, scheme_of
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
        law = law_of_sum(parts)
        expected = expected_law(law, transmitters, parts, settings)
        return Rule(shift, parts, expected.point(law.lowest_safe(settings.false_alarm)))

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


def expected_law(
    law: FusedLaw,
    transmitters: Sequence[Transmitter],
    contributions: Sequence[Contribution],
    settings: Settings,
) -> FusedLaw:
    """The rates to expect at `law`'s thresholds, which frames that overflow make lower.

    All nodes run out of room near a frame's end, so each part of the frame has its own law.
    """
    if not any(node.code for node in transmitters):
        return law
    scheme = scheme_of(settings)
    arriving = [
        scheme.along_frame(_sent(node, part.quantizer), node, settings)
        for node, part in zip(transmitters, contributions, strict=True)
    ]
    thresholds = np.append((law.values[:-1] + law.values[1:]) / 2, np.inf)
    tails = np.zeros_like(law.tails)
    for index, share in enumerate(scheme.frame_parts()):
        pairs = zip(contributions, arriving, strict=True)
        terms = [Term(part.term.values, masses[index]) for part, masses in pairs]
        tails += share * fused_law(terms, atoms=2**15, grid=2**14).above(thresholds)
    return FusedLaw(law.values, np.minimum(tails, [law.tails[0], np.ones(len(thresholds))]))


def _sent(node: Transmitter, quantizer: Quantizer) -> Floats:
    return np.stack([cell_masses(node.law, quantizer.edges, h) for h in (False, True)])


def _contribution(node: Transmitter, trim: float, settings: Settings, nodes: int) -> Contribution:
    scheme = scheme_of(settings)
    quantizer = scheme.quantizer(node.law, np.array(node.edges), trim, settings)
    masses = scheme.received(_sent(node, quantizer), node, settings)
    if settings.combining == "equal":
        weight = 1 / math.sqrt(nodes)
    else:
        weight = scheme.weight(node, quantizer.levels, masses, settings)
    return Contribution(quantizer, weight, Term(weight * quantizer.levels, masses))
