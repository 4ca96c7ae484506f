"""The rule for sensors with a measured law: it rests on how often each cell really occurs.

A cell scores −log of the share of windows that reach it, so a restless sensor discounts itself and
no score is unbounded. Convolving those shares gives the rate that shifting the sensors against
each other in time would give. The target then holds for any noise that is independent between them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sensemble.decision.field import FieldRule, Scored, held, masses_of, summed, tail_for
from sensemble.laws import Floats
from sensemble.settings import Settings

# The upper tails of the edges of one and two bits; more bits fill in between the last two here.
_TAILS = {1: (0.02,), 2: (0.1, 0.03, 0.008)}
_COMMONEST, _RAREST = 0.25, 0.002
# A top cell is made rarer only while this many windows of noise would still reach it.
_FEWEST_AT_TOP = 4
# A live sensor will soon have counted this many windows.
_LIVE_WINDOWS = 65_536

# The long count of an edge spans this many passes of it, and at least so many windows.
_PASSES, _SHORTEST_COUNT = 200, 2_000
# Shorter counts, in holds, notice a sensor that turns restless. They must be this many deviations
# above the long one to be believed.
_RECENT, _DEVIATIONS = (100, 1_000), 2.5
# The rule is made anew when a frequency has moved by these factors.
_RISEN, _FALLEN = 1.1, 0.8


def measured_edges(
    bits: int, windows: int, live: bool, settings: Settings, nodes: int, hold: int
) -> Floats:
    """Edges in units of the score, for a sensor that has measured so many windows of noise."""
    tails = np.array(_TAILS.get(bits) or np.geomspace(_COMMONEST, _RAREST, 2**bits - 1))
    rarest = _FEWEST_AT_TOP / (_LIVE_WINDOWS if live else max(windows, 1))
    # A lone bit cannot serve both a few loud sensors and many faint ones.
    least = min(settings.min_sensors or (1 if bits > 1 else nodes), nodes)
    target = settings.false_alarm / 2
    quorate = tail_for(least, nodes, target) / hold
    top = min(tails[-1], quorate if quorate >= rarest else tail_for(nodes, nodes, target) / hold)
    if top < tails[-1]:  # the cell below takes over from the top one
        tails = np.append(
            np.geomspace(tails[0], max(tails[-1], np.sqrt(top * tails[0])), len(tails) - 1), top
        )
    return np.asarray(-np.log(tails))


def measured_tails(scores: Floats, edges: Floats, hold: int) -> Floats:
    """The share of these windows whose held cell is past each edge."""
    cells = held(np.searchsorted(edges, scores).astype(np.uint8), hold)[hold - 1 :]
    if not len(cells):
        return np.ones(len(edges))
    return _passes(np.bincount(cells, minlength=len(edges) + 1)) / len(cells)


class Frequencies:
    """How often one sensor's held cell passes each edge, from its own count and then its bits."""

    def __init__(self, tails: Floats, windows: int, hold: int) -> None:
        self.windows, self._hold = windows, hold  # all that were ever counted
        self._seen = np.zeros((1 + len(_RECENT), len(tails)))
        self._seen[0] = windows
        self._passed = self._seen * tails
        self._fresh = np.zeros(len(tails) + 1, np.int64)
        self.tails = self._estimate()

    def count(self, cells: NDArray[np.uint8]) -> None:
        self._fresh += np.bincount(cells, minlength=len(self._fresh))

    def settle(self) -> bool:
        """Take in what was counted. Return whether `tails` has changed."""
        windows = int(self._fresh.sum())
        if not windows:
            return False
        spans = np.empty_like(self._seen)
        spans[0] = np.maximum(_PASSES * self._hold / self.tails, _SHORTEST_COUNT)
        spans[1:] = self._hold * np.array(_RECENT)[:, None]
        kept = np.clip((spans - windows) / np.maximum(self._seen, 1), 0, 1)
        self._seen = kept * self._seen + windows
        self._passed = kept * self._passed + _passes(self._fresh)
        self.windows, self._fresh = self.windows + windows, np.zeros_like(self._fresh)
        tails = self._estimate()
        moved = bool(((tails > _RISEN * self.tails) | (tails < _FALLEN * self.tails)).any())
        self.tails = tails if moved else self.tails
        return moved

    def _estimate(self) -> Floats:
        """One more pass than was seen is allowed for, so nothing is rarer than can be known."""
        passed, seen, hold = self._passed, self._seen, self._hold
        recent = (passed[1:] - _DEVIATIONS * np.sqrt(hold * passed[1:])) / np.maximum(seen[1:], 1)
        tails = np.maximum((passed[0] + hold) / (seen[0] + hold), recent.max(axis=0))
        return np.asarray(np.maximum.accumulate(tails[::-1])[::-1])


def scored(edges: Floats, tails: Floats, firing: int) -> Scored:
    """No H1 is known. The row that stands for it is that of a signal that fills the top cell."""
    masses = np.stack([masses_of(tails), masses_of(np.ones(len(tails)))])
    return Scored(edges, np.append(0.0, -np.log(tails)), masses, firing)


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


def _passes(counts: NDArray[np.int64]) -> Floats:
    return np.asarray(np.cumsum(counts[:0:-1])[::-1], float)
