"""The weighted sum for real sensors, whose signals reach only some of them, and at different times.

Each sensor's highest cell is held for `spread_seconds`, which costs no bits. A window in which
fewer than `min_sensors` have fired is capped at the threshold. Scores are rounded to a lattice,
so the law of the sum is exact for any number of sensors, the cap included.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sensemble.decision.fused import FusedLaw, OperatingPoint, Term
from sensemble.decision.quantizer import Cells, Quantizer
from sensemble.decision.rule import Contribution, Rule
from sensemble.laws import Floats
from sensemble.settings import MAX_HELD_WINDOWS, Settings

# A sensor fires in a cell that its noise reaches at most this often, or else in its top one. That
# is two votes towards `min_sensors`. A faint signal at many sensors counts too: a cell that noise
# reaches at most as often as the second value is one vote.
_FIRING_TAIL, _FAINT_TAIL = 0.016, 0.051
_LATTICE_POINTS, _POINTS_PER_SENSOR = 1_024, 16


Votes = NDArray[np.intp]  # of each cell


@dataclass(frozen=True, eq=False)
class Scored:
    """One sensor's part: rising scores from 0, and its held cells' masses under H0 and H1."""

    edges: Floats
    scores: Floats
    masses: Floats
    votes: Votes


@dataclass(frozen=True, eq=False)
class FieldRule(Rule):
    """A weight is a sensor's top score, and its levels run from 0 to 1."""

    law: FusedLaw
    hold: int
    least: int  # sensors that must have fired
    votes: tuple[Votes, ...]
    extrapolated: bool = False  # its top cells lie beyond all the noise that was measured


@dataclass(frozen=True, eq=False)
class Sum:
    """Scores on their lattice, with the law of their sum. Only the threshold is still to choose."""

    parts: tuple[Scored, ...]
    law: FusedLaw
    least: int

    def reached_by(self, sensors: int) -> int:
        """The index of the highest threshold that any so many sensors pass; −1 if there is none."""
        tops = sorted(float(part.scores[-1]) for part in self.parts)
        if not self.least <= sensors <= len(tops):
            return -1
        return int(np.searchsorted(self.law.values, sum(tops[:sensors]) * (1 - 1e-9))) - 1

    def rule(self, point: OperatingPoint, hold: int, trim: float = 0.0) -> FieldRule:
        contributions = tuple(
            Contribution(
                Quantizer(part.edges, part.scores / (part.scores[-1] or 1.0)),
                float(part.scores[-1]),
                Term(part.scores, part.masses),
            )
            for part in self.parts
        )
        votes = tuple(part.votes for part in self.parts)
        return FieldRule(trim, contributions, point, self.law, hold, self.least, votes)


def summed(parts: Sequence[Scored], least: int) -> Sum:
    points = max(_LATTICE_POINTS, _POINTS_PER_SENSOR * len(parts))
    step = sum(float(part.scores[-1]) for part in parts) / points or 1.0
    places = [np.rint(part.scores / step).astype(np.intp) for part in parts]
    # The chance of each sum, by hypothesis and by its votes, counted up to those needed.
    needed = 2 * least if least > 1 else 0
    table = np.zeros((2, needed + 1, 1))
    table[:, 0] = 1.0
    for part, shifts in zip(parts, places, strict=True):
        table = _added(table, part, shifts)
    # No sum below that of the cheapest votes can pass the cap.
    prices = [
        np.min(s[p.votes > 0] / p.votes[p.votes > 0]) for p, s in zip(parts, places, strict=True)
    ]
    start = max(math.floor(np.sort(np.repeat(prices, 2))[:needed].sum()) - 1, 0)
    masses = np.pad(table[:, needed], ((0, 0), (0, 1)))
    tails = np.cumsum(masses[:, :start:-1], axis=1)[:, ::-1]
    law = FusedLaw(step * np.arange(start, start + tails.shape[1]), tails)
    rounded = (
        replace(part, scores=np.asarray(step * s)) for part, s in zip(parts, places, strict=True)
    )
    return Sum(tuple(rounded), law, least)


def _added(table: Floats, part: Scored, shifts: NDArray[np.intp]) -> Floats:
    _, rows, length = table.shape
    grown = np.zeros((2, rows, length + int(shifts[-1])))
    for shift, votes, mass in zip(shifts.tolist(), part.votes.tolist(), part.masses.T, strict=True):
        moved, place = table * mass[:, None, None], grown[:, :, shift : shift + length]
        short = max(rows - 1 - votes, 0)  # the rows that still lack votes after these
        place[:, votes : votes + short] += moved[:, :short]
        place[:, -1] += moved[:, short:].sum(axis=1)
    return grown


def fuse(rule: Rule, cells: Sequence[Cells] | Cells, windows: int) -> Floats:
    """The fused statistic of each window, from each transmitter's held cells."""
    statistics = np.zeros(windows)
    for part, sent in zip(rule.contributions, cells, strict=True):
        statistics += part.term.values.take(sent)
    if isinstance(rule, FieldRule) and rule.least > 1:
        passing = np.flatnonzero(statistics > rule.point.threshold)
        votes = sum(each.take(sent[passing]) for each, sent in zip(rule.votes, cells, strict=True))
        statistics[passing[votes < 2 * rule.least]] = rule.point.threshold
    return statistics


def hold_of(settings: Settings, window_seconds: float) -> int:
    """For how many windows a cell counts, its own included."""
    return 1 + min(math.ceil(settings.spread_seconds / window_seconds - 1e-9), MAX_HELD_WINDOWS)


def held(cells: Cells, hold: int) -> Cells:
    """The highest of each cell and the `hold` − 1 before it."""
    cells, covered = cells.copy(), 1
    while covered < hold:
        step = min(covered, hold - covered)
        cells[step:] = np.maximum(cells[step:], cells[:-step])
        covered += step
    return cells


def held_masses(masses: Floats, hold: int) -> Floats:
    """For independent windows, with the signal in just one of those held."""
    if hold == 1:
        return masses
    with np.errstate(divide="ignore"):
        logs = np.log1p(-np.minimum(tails_of(masses), 1.0))
    return masses_of(-np.expm1(logs + (hold - 1) * logs[0]))


def tails_of(masses: Floats) -> Floats:
    """The chance of passing each edge."""
    return np.asarray(np.cumsum(masses[..., :0:-1], axis=-1)[..., ::-1])


def masses_of(tails: Floats) -> Floats:
    return np.asarray(np.maximum(-np.diff(tails, prepend=1.0, append=0.0), 0.0))


def votes_of(noise_tails: Floats) -> Votes:
    """From how often noise passes each edge in one window."""
    votes = (noise_tails <= _FAINT_TAIL).astype(np.intp) + (noise_tails <= _FIRING_TAIL)
    return np.concatenate(([0], votes[:-1], [2]))


def firing_cells(rule: Rule) -> list[int]:
    """For each transmitter, the lowest cell in which it has fired."""
    if isinstance(rule, FieldRule):
        return [int(votes.argmax()) for votes in rule.votes]
    return [int(votes_of(tails_of(p.term.masses[0])).argmax()) for p in rule.contributions]


def tail_for(sensors: int, nodes: int, target: float) -> float:
    """How rarely each of `nodes` may fire, for so many or more to fire at the target."""
    return float(special.betaincinv(sensors, nodes - sensors + 1, target))


@lru_cache(maxsize=8)
def quorum(rule: Rule) -> tuple[int, int] | None:
    """The fewest sensors that can raise an alarm, and the most that it can take. None if never."""
    floor = sum(float(part.term.values[0]) for part in rule.contributions)
    rises = np.sort([np.ptp(part.term.values) for part in rule.contributions])
    least = rule.least if isinstance(rule, FieldRule) else 1
    fewest, most = (
        max(1 + int(np.count_nonzero(floor + np.cumsum(order) <= rule.point.threshold)), least)
        for order in (rises[::-1], rises)
    )
    return (fewest, min(most, len(rises))) if fewest <= len(rises) else None
