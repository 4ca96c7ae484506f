"""The rule for sensors with a measured law: it rests on how often each cell really occurs.

A cell scores −log of the share of windows that reach it, so a restless sensor discounts itself and
no score is unbounded. Convolving those shares gives the rate that shifting the sensors against
each other in time would give. The target then holds for any noise that is independent between them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sensemble.decision.field import (
    FieldRule,
    Scored,
    held,
    masses_of,
    summed,
    tail_for,
    votes_of,
)
from sensemble.detectors.measured import ScoreLaw
from sensemble.laws import Floats
from sensemble.settings import Settings

# The upper tails of the edges of one and two bits; more bits fill in between the last two here.
_TAILS = {1: (0.02,), 2: (0.1, 0.04, 0.015)}
_COMMONEST, _RAREST = 0.25, 0.002
_WINDOWS_PER_TRANSIENT = 2
_APART = 3  # a top cell this much rarer than the one below was placed for `min_sensors`
# A live sensor will soon have counted this many windows.
_LIVE_WINDOWS = 65_536
_YOUNG_TAIL = 0.07

# A sensor's own glitches land in its top cell, so every cell is scored as if that one were this
# many times more common. Many sensors that hear a little then outweigh a few that hear a lot.
_GLITCHES = 2

# The long count of an edge spans this many passes of it, and at least so many windows.
_PASSES, _SHORTEST_COUNT = 200, 2_000
# Shorter counts, in holds, notice a sensor that turns restless. They must be this many deviations
# above the long one to be believed.
_RECENT, _DEVIATIONS = (100, 1_000, 10_000), 2.5
# Events found so far are spread over this many more holds, and explain at most this factor.
_UNPROVEN, _MOST_CORRECTION = 10, 8
# The rule is made anew when a frequency has moved by these factors.
_RISEN, _FALLEN = 1.1, 0.8


def measured_edges(
    law: ScoreLaw, bits: int, live: bool, settings: Settings, nodes: int, hold: int
) -> Floats:
    """Edges in units of the score."""
    tails = _TAILS.get(bits) or tuple(np.geomspace(_COMMONEST, _RAREST, 2**bits - 1))
    # A lone bit cannot serve both a few loud sensors and many faint ones.
    least = min(settings.min_sensors or (1 if bits > 1 else nodes), nodes)
    top = min(_top_tail(law, live, least, nodes, settings.false_alarm, hold), tails[-1])
    if top < tails[-1] / _APART and bits > 1:  # the cell below takes over from the top one
        tails = (*tails[:-2], tails[-1], top)
    return np.asarray(-np.log((*tails[:-1], top)))


def _top_tail(law: ScoreLaw, live: bool, least: int, nodes: int, target: float, hold: int) -> float:
    """Rare enough for `least` top cells to be an alarm, or failing that for all of them to be.

    It must still hold the strong transients among the windows that the sensor has measured. If
    they are too many for that, the target forbids an alarm from so few.
    """
    windows = max(len(law.sample), 1)
    needed = _WINDOWS_PER_TRANSIENT * max(law.transients, law.with_events) / windows
    # Beyond this, no count will soon show how rare the cell is.
    provable = 1 / _LIVE_WINDOWS if live else 0.25 / windows
    if least < nodes and max(needed, provable) <= (
        top := tail_for(least, nodes, target / 2) / hold
    ):
        return top
    top = tail_for(nodes, nodes, 0.9 * target) / hold
    if live and nodes > 1 and top < _YOUNG_TAIL:
        # Its first minutes can show little. Noise must not reach the top then, or none can alarm.
        return min(top / 10, _TAILS[2][-1] / (_APART + 1))
    # A window that is among those it is ranked in can be no rarer than one of them.
    return max(top - 1 / windows, 1.01 / windows) if law.with_events else top / 2 ** (1 / nodes)


def measured_tails(scores: Floats, edges: Floats, hold: int) -> Floats:
    """The share of these windows whose held cell is past each edge."""
    cells = held(np.searchsorted(edges, scores).astype(np.uint8), hold)[hold - 1 :]
    if not len(cells):
        return np.ones(len(edges))
    return _passes(np.bincount(cells, minlength=len(edges) + 1)) / len(cells)


class Frequencies:
    """How often one sensor's held cell passes each edge, from its own count and then its bits."""

    def __init__(self, tails: Floats, windows: int, hold: int, with_events: bool = False) -> None:
        """`with_events` says that the node counted the run's own first windows, events and all."""
        self.windows, self._hold = windows, hold  # all that were ever counted
        self._stated, self._stated_windows = tails, windows if with_events else 0
        self._weight = np.full(len(tails), float(windows))  # of what the node stated
        self._seen = np.zeros((1 + len(_RECENT), len(tails)))
        self._passed = np.zeros_like(self._seen)
        self._fresh = np.zeros((2, len(tails) + 1))  # by cell: in events, and in noise
        self._all_so_far = np.zeros_like(self._fresh)
        self.tails = self._estimate()

    @property
    def top_unseen(self) -> bool:
        """Whether its top cell is as rare as so few windows can show, and may be far rarer."""
        return not self._stated_windows and self.tails[-1] * self.windows <= 3 * self._hold

    def count(self, cells: NDArray[np.uint8], noise: NDArray[np.bool_]) -> None:
        size = self._fresh.shape[1]
        self._fresh += np.bincount(cells + size * noise, minlength=2 * size).reshape(2, size)

    def assume(self, tails: Floats, windows: int) -> None:
        """Count windows that the node has ranked, as if each edge had just its share of them."""
        self._fresh[1] += windows * masses_of(tails)

    def settle(self) -> bool:
        """Take in what was counted. Return whether `tails` has changed."""
        if not self._fresh.any():
            return False
        if self._all_so_far.sum() < self._stated_windows:
            self._all_so_far += self._fresh
        windows, spans = round(self._fresh[1].sum()), np.empty_like(self._seen)
        spans[0] = np.maximum(_PASSES * self._hold / self.tails, _SHORTEST_COUNT)
        spans[1:] = self._hold * np.array(_RECENT)[:, None]
        known = self._seen.copy()
        known[0] += self._weight
        kept = np.clip((spans - windows) / np.maximum(known, 1), 0, 1)
        self._weight, self._seen = kept[0] * self._weight, kept * self._seen + windows
        self._passed = kept * self._passed + _passes(self._fresh[1])
        self.windows, self._fresh = self.windows + windows, np.zeros_like(self._fresh)
        tails = self._estimate()
        moved = bool(((tails > _RISEN * self.tails) | (tails < _FALLEN * self.tails)).any())
        self.tails = tails if moved else self.tails
        return moved

    def _estimate(self) -> Floats:
        """One more pass than was seen is allowed for, so nothing is rarer than can be known."""
        passed, seen, hold = self._passed, self._seen, self._hold
        stated = self._weight * self._without_events()
        tails = (stated + passed[0] + hold) / (self._weight + seen[0] + hold)
        recent = (passed[1:] - _DEVIATIONS * np.sqrt(hold * passed[1:])) / np.maximum(seen[1:], 1)
        tails = np.minimum(np.maximum(tails, recent.max(axis=0)), 1.0)
        return np.asarray(np.maximum.accumulate(tails[::-1])[::-1])

    def _without_events(self) -> Floats:
        """The node cannot tell an event from noise. Take out those that the network has found.

        The rest of what it counted is taken to hold as many again, for its length. Where noise is
        independent, windows taken for events are like any others, and this changes nothing.
        """
        events, counted = self._all_so_far[0], int(self._all_so_far.sum())
        if not events.any():
            return self._stated
        windows = max(min(counted + _UNPROVEN * self._hold, self._stated_windows), counted + 1)
        rest = (self._stated - _passes(events) / windows) / (1 - events.sum() / windows)
        return np.asarray(np.clip(rest, self._stated / _MOST_CORRECTION, 1.0))


def scored(edges: Floats, tails: Floats) -> Scored:
    """No H1 is known. The row that stands for it is that of a signal that fills the top cell."""
    masses = np.stack([masses_of(tails), masses_of(np.ones(len(tails)))])
    votes = votes_of(np.exp(-edges))
    if len(edges) > 1 and edges[-1] - edges[-2] > math.log(_APART):
        votes[:-1] = np.minimum(votes[:-1], 1)  # or chance would often supply a missing sensor
    shares = np.append(1.0, tails) + _GLITCHES * tails[-1]
    return Scored(edges, np.log(shares[0] / shares), masses, votes)


def measured_rule(parts: Sequence[Scored], settings: Settings, hold: int) -> FieldRule:
    least, target = settings.min_sensors or 1, settings.false_alarm
    total = summed(parts, least)
    index = total.law.lowest_safe(target)
    tops = np.mean([part.masses[0, -1] for part in parts])
    room = least <= len(parts) and tops <= tail_for(least, len(parts), 0.9 * target)
    # Where the target allows it, top cells score enough for any `min_sensors` to be an alarm.
    for share in (0.5, 0.1, 0.01) if room and index > total.reached_by(least) else ():
        rest = float(total.law.values[total.law.lowest_safe(share * target)])
        top = max(1.05 * rest / least, *(part.scores[-1] for part in parts))
        raised = summed([replace(p, scores=np.append(p.scores[:-1], top)) for p in parts], least)
        if (lowest := raised.law.lowest_safe(target)) <= raised.reached_by(least):
            total, index = raised, lowest
            break
    return total.rule(total.law.point(index), hold)


def _passes(counts: NDArray[Any]) -> Floats:
    return np.asarray(np.cumsum(counts[:0:-1])[::-1], float)
