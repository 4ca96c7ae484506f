"""The rule for real sensors whose noise follows a formula, as for the energy.

The paper's α° divides by the variance under H1, which vanishes for a strong signal, so like
sensors can get weights hundreds apart. Here a cell scores its likelihood ratio for a signal that
reaches this sensor only half of the time, up to a bound that all sensors share.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from sensemble.decision.field import (
    FieldRule,
    Scored,
    Sum,
    held_masses,
    summed,
    tail_for,
    tails_of,
    votes_of,
)
from sensemble.decision.fused import OperatingPoint
from sensemble.decision.rule import Rule, fusion_rule
from sensemble.laws import Floats, Law, cell_masses
from sensemble.schemes.base import Transmitter, scheme_of
from sensemble.settings import Settings

_HEARD = 0.5
# Detection is all but certain when it misses less than this. The spare margin then goes to a
# target tighter by the first of these factors that keeps it so.
_CERTAIN_MISS = 1e-4
_TIGHTER = (1e-8, 1e-6, 1e-4, 1e-2)
# Without `min_sensors`, one sensor is enough for an alarm if that costs no more detection.
_CHEAP = 0.01
_TRIMS = (1.5, 1.0, 0.5, -0.5, -1.0, -1.5, -2.0, -3.0, -4.0, -6.0, -9.0, -13.0, -18.0, -25.0)
# With more bits than this in a window, only a quorum is worth a trim.
_MOST_TRIMMED_BITS = 48


class _Choice(NamedTuple):
    trim: float
    total: Sum
    point: OperatingPoint
    quorate: bool  # any `min_sensors` raise an alarm


def rule_for(
    transmitters: Sequence[Transmitter],
    settings: Settings,
    nodes: int,
    trim: float | None = None,
    real: bool = False,
    hold: int = 1,
) -> Rule:
    """The paper's rule wherever its model holds or was asked for, and otherwise this one."""
    plain = hold == 1 and settings.min_sensors is None
    if not transmitters or (plain and (not real or _keeps_weights(settings))):
        return fusion_rule(transmitters, settings, nodes, trim)
    best = _best_rule(tuple(transmitters), settings, hold)
    if trim is None or trim == best.trim:
        return best
    choice = _chosen(_sums(transmitters, settings, hold, [trim]), settings)
    return choice.total.rule(choice.point, hold, trim)


def quorate_edges(law: Law, edges: Floats, settings: Settings, nodes: int, hold: int) -> Floats:
    """A node's own edges, with a top cell rare enough for `min_sensors` of them to be an alarm."""
    if not settings.min_sensors or len(edges) == 1:
        return edges
    tail = tail_for(min(settings.min_sensors, nodes), nodes, settings.false_alarm / 2) / hold
    return np.append(edges[:-1], max(edges[-1], law.noise_edge(_log_odds(tail))[0]))


@lru_cache(maxsize=64)
def _best_rule(transmitters: tuple[Transmitter, ...], settings: Settings, hold: int) -> FieldRule:
    sums = _sums(transmitters, settings, hold, [0.0])
    choice = _chosen(sums, settings)
    tightest = choice.point.false_alarm <= _TIGHTER[0] * settings.false_alarm
    settled = choice.quorate and tightest and _misses(choice) < _CERTAIN_MISS
    if not settled and all(map(scheme_of(settings).trims, transmitters)):
        few = sum(each.bits for each in transmitters) <= _MOST_TRIMMED_BITS
        sums += _sums(transmitters, settings, hold, _quorum_trims(transmitters, settings, hold))
        sums += _sums(transmitters, settings, hold, _TRIMS if few else ())
        for step in (0.25, 0.1) if few else ():
            near = _chosen(sums, settings).trim
            sums += _sums(transmitters, settings, hold, (near - step, near + step))
        choice = _chosen(sums, settings)
    return choice.total.rule(choice.point, hold, choice.trim)


def _quorum_trims(
    transmitters: Sequence[Transmitter], settings: Settings, hold: int
) -> Iterable[float]:
    """Detection peaks where some number of top cells just meet the target."""
    tops = [each.law.noise_above(np.array(each.edges[-1:]))[0] for each in transmitters]
    now, least = float(_log_odds(max(np.mean(tops), 1e-300))[0]), settings.min_sensors or 1
    for sensors in range(least, min(least + 3, len(tops)) + 1):
        for share in (0.98, 0.7, 0.3) if sensors == least else (0.95,):
            tail = tail_for(sensors, len(tops), share * settings.false_alarm) / hold
            if (trim := float(_log_odds(tail)[0]) - now) < _TRIMS[0] * 4:
                yield max(trim, -90.0)


def _chosen(sums: Sequence[tuple[float, Sum]], settings: Settings) -> _Choice:
    least = settings.min_sensors or 1

    def best_at(target: float) -> _Choice:
        choices = []
        for trim, total in sums:
            index = total.law.lowest_safe(target)
            quorate = index <= total.reached_by(least)
            choices.append(_Choice(trim, total, total.law.point(index), quorate))
        worth = 2.0 if settings.min_sensors else _CHEAP
        return min(choices, key=lambda c: (round(_misses(c) - worth * c.quorate, 9), abs(c.trim)))

    plain = best_at(settings.false_alarm)
    for factor in _TIGHTER if _misses(plain) < _CERTAIN_MISS else ():
        tighter = best_at(factor * settings.false_alarm)
        if _misses(tighter) < _CERTAIN_MISS and tighter.quorate >= plain.quorate:
            return tighter
    return plain


def _misses(choice: _Choice) -> float:
    return 1 - choice.point.detection


def _sums(
    transmitters: Sequence[Transmitter], settings: Settings, hold: int, trims: Iterable[float]
) -> list[tuple[float, Sum]]:
    """For each trim, the plain scores, and the same with tops that make a quorum on their own."""
    least, sums = settings.min_sensors or 1, []
    bound = math.log(len(transmitters) / settings.false_alarm)
    for trim in (round(trim, 6) for trim in trims):
        made = {each: _scored(each, trim, settings, hold, bound) for each in set(transmitters)}
        parts = [made[each] for each in transmitters]
        sums.append((trim, summed(parts, least)))
        law = sums[-1][1].law
        rest = float(law.values[law.lowest_safe(settings.false_alarm / 4)])
        top = max(1.05 * rest / least, *(part.scores[-1] for part in parts))
        firing = np.mean([part.masses[0, -1] for part in parts])
        if least <= len(parts) and firing <= tail_for(least, len(parts), settings.false_alarm):
            raised = [replace(part, scores=np.append(part.scores[:-1], top)) for part in parts]
            sums.append((trim, summed(raised, least)))
    return sums


def _scored(node: Transmitter, trim: float, settings: Settings, hold: int, bound: float) -> Scored:
    scheme = scheme_of(settings)
    quantizer = scheme.quantizer(node.law, np.array(node.edges), trim, settings)
    sent = np.stack([cell_masses(node.law, quantizer.edges, h) for h in (False, True)])
    received = scheme.received(sent, node, settings)
    masses = held_masses(received, hold)
    if _keeps_weights(settings):
        equal = settings.combining == "equal"
        scores = quantizer.levels * (
            equal or scheme.weight(node, quantizer.levels, received, settings)
        )
        scores = scores - scores[0]
    else:
        noise, signal = np.maximum(masses, 1e-300)
        scores = np.maximum.accumulate(np.log(1 - _HEARD + _HEARD * signal / noise))
        scores = np.minimum(scores - scores[0], bound)
    return Scored(quantizer.edges, scores, masses, votes_of(tails_of(received[0])))


def _keeps_weights(settings: Settings) -> bool:
    return settings.combining == "equal" or getattr(scheme_of(settings), "keeps_weights", False)


def _log_odds(tail: float) -> Floats:
    return np.asarray(special.logit(np.array([tail])))
