"""Alarms merged into events, each with the sensors that fired and how likely it is by chance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sensemble.decision.field import FieldRule, firing_cells, quorum
from sensemble.decision.fused import FusedLaw, fused_law
from sensemble.decision.rule import Rule
from sensemble.fusion.judge import Decisions
from sensemble.laws import Floats
from sensemble.settings import Settings

Windows = NDArray[np.int64]
_COLUMNS = {"first": int, "last": int, "dated": int, "alarms": int, "peak": float, "chance": float}
# Nothing is impossible, and a law from transforms knows no tail below their rounding.
_LEAST_CHANCE, _GRID_NOISE = 1e-300, 1e-14


class Heard(NamedTuple):
    """By rank, the first window in which each sensor heard anything, fired, and was at its top."""

    firsts: Sequence[dict[int, int]]
    fewest: int = 1  # sensors that could raise an alarm at the time

    def raisers(self, least: int) -> dict[int, int]:
        """A weak event can be the sum of many sensors, too few of them loud enough to fire."""
        faint, fired, top = self.firsts
        return (fired if len(fired) >= least else faint | fired) | top


@dataclass(frozen=True, eq=False)
class Events:
    """One array for each column."""

    first: Windows  # its first alarmed window
    last: Windows
    dated: Windows  # the median of the windows in which the sensors that raised it fired
    alarms: Windows
    peak: Floats  # the greatest fused statistic
    chance: Floats  # that noise alone reaches the peak in a window; NaN if that is not known
    heard: list[Heard] | None = None  # for real sensors

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, part: slice) -> "Events":
        columns = {name: getattr(self, name)[part] for name in _COLUMNS}
        return replace(self, **columns, heard=self.heard and self.heard[part])

    @property
    def sensors(self) -> list[tuple[int, ...]]:
        """The ranks of each event's sensors, in the order in which they fired."""
        if self.heard is None:
            return [()] * len(self)
        raisers = (each.raisers(each.fewest) for each in self.heard)
        return [tuple(sorted(sorted(each), key=each.__getitem__)) for each in raisers]


def _events(columns: dict[str, Any]) -> Events:
    arrays: dict[str, Any] = {name: np.array(columns[name], k) for name, k in _COLUMNS.items()}
    return Events(**arrays)


_NONE = _events({name: [] for name in _COLUMNS})


class EventFinder:
    """An alarm belongs to the event before it if it comes within `merge_gap` windows of that.

    It also does if most of the reports that raise it were made before that event's last alarm.
    """

    def __init__(self, settings: Settings) -> None:
        self._gap, self._least, self._hold = settings.merge_gap, settings.min_sensors or 1, 1
        self.open = _NONE  # the one that a later alarm could still extend, if any
        # For each level of `Heard`, each sensor's windows at it, for as long as they matter.
        self._recent: list[dict[int, Windows]] = [{}, {}, {}]

    def saved(self) -> dict[str, Any]:
        """As JSON, for a finder that is to carry on after a restart."""
        state = {name: getattr(self.open, name).tolist() for name in _COLUMNS}
        state["chance"] = [None if math.isnan(chance) else chance for chance in state["chance"]]
        heard = [[[[*d.items()] for d in h.firsts], h.fewest] for h in self.open.heard or ()]
        return state | {"heard": heard}

    def restore(self, saved: dict[str, Any]) -> None:
        heard = [Heard([*map(dict, firsts)], fewest) for firsts, fewest in saved["heard"]]
        self.open = replace(_events(saved), heard=heard or None)

    def add(self, decisions: Decisions) -> Events:
        """Take the next windows, and return the events that no later alarm can extend."""
        if not decisions.reporters:
            return self._completed(_NONE, decisions.stop)
        fresh = self._runs(decisions.first, decisions.alarms, decisions.statistics)
        if len(fresh):
            fresh = replace(fresh, chance=_chances(decisions.rule, fresh.peak))
        if decisions.plan.real:
            self._remember(decisions)
            fresh = self._attributed(fresh, decisions.rule) if len(fresh) else fresh
        return self._completed(fresh, decisions.stop)

    def add_stored(self, first: int, alarms: NDArray[np.bool_], statistics: Floats) -> Events:
        """The same for rows that were read back, of which no reports are known."""
        return self._completed(self._runs(first, alarms, statistics), first + len(alarms))

    def close(self) -> Events:
        events, self.open = self.open, _NONE
        return events

    def _runs(self, first: int, alarms: NDArray[np.bool_], statistics: Floats) -> Events:
        hits = np.flatnonzero(alarms)
        if not len(hits):
            return _NONE
        starts = np.concatenate(([0], np.flatnonzero(np.diff(hits) > self._gap + 1) + 1))
        stops = np.append(starts[1:], len(hits))
        peaks = np.maximum.reduceat(statistics[hits], starts)
        firsts, lasts = first + hits[starts], first + hits[stops - 1]
        return Events(firsts, lasts, firsts, stops - starts, peaks, np.full(len(peaks), np.nan))

    def _remember(self, decisions: Decisions) -> None:
        self._hold, rule = decisions.plan.hold, decisions.rule
        firing = firing_cells(rule)
        faint = [1] * len(firing)
        if isinstance(rule, FieldRule) and rule.least > 1:
            faint = [int((votes > 0).argmax()) for votes in rule.votes]
        top = [len(part.quantizer.edges) for part in rule.contributions]
        for recent, lowest in zip(self._recent, (faint, firing, top), strict=True):
            for rank, cells, cell in zip(decisions.reporters, decisions.cells, lowest, strict=True):
                old = recent.get(rank, _NONE.first)
                old = old[old >= decisions.first - self._hold - self._gap]
                recent[rank] = np.append(old, decisions.first + np.flatnonzero(cells >= cell))

    def _attributed(self, events: Events, rule: Rule) -> Events:
        since = events.first - self._hold + 1
        dated = []
        for first, heard in zip(
            events.first.tolist(), self._heard(since, events.first), strict=True
        ):
            windows = sorted(heard.raisers(self._least).values()) or [first]
            dated.append(windows[len(windows) // 2])
        if len(self.open) and events.first[0] - self.open.last[0] <= self._gap + 1:
            since[0] = min(since[0], self.open.last[0] + 1)
        fewest = (quorum(rule) or (1, 1))[0]
        everyone = [each._replace(fewest=fewest) for each in self._heard(since, events.last)]
        return replace(events, dated=np.array(dated), heard=everyone)

    def _heard(self, since: Windows, until: Windows) -> list[Heard]:
        found = [Heard([{}, {}, {}]) for _ in since]
        for kind, recent in enumerate(self._recent):
            for rank, windows in recent.items():
                first = np.append(windows, np.iinfo(np.int64).max)[np.searchsorted(windows, since)]
                for event in np.flatnonzero(first <= until).tolist():
                    found[event].firsts[kind][rank] = int(first[event])
        return found

    def _completed(self, fresh: Events, stop: int) -> Events:
        events = self._merged(self.open, fresh) if len(fresh) else self.open
        reach = max(self._gap + 1, self._hold - 1)
        done = len(events) - bool(len(events) and stop <= events.last[-1] + reach)
        self.open = events[done:]
        return events[:done]

    def _merged(self, old: Events, fresh: Events) -> Events:
        first, last, dated, alarms, peak, chance = (
            np.concatenate((getattr(old, name), getattr(fresh, name))) for name in _COLUMNS
        )
        apart = (first[1:] - last[:-1] > self._gap + 1) & (dated[1:] > last[:-1])
        starts = np.flatnonzero(np.append(True, apart))
        heard = None
        if old.heard or fresh.heard:
            each = [h for e in (old, fresh) for h in e.heard or [Heard([{}, {}, {}])] * len(e)]
            heard = [_earliest(each[a:b]) for a, b in pairwise([*starts.tolist(), len(each)])]
        return Events(
            first[starts],
            np.maximum.reduceat(last, starts),
            dated[starts],
            np.add.reduceat(alarms, starts),
            np.maximum.reduceat(peak, starts),
            np.fmin.reduceat(chance, starts),
            heard,
        )


def _earliest(parts: list[Heard]) -> Heard:
    levels = zip(*(part.firsts for part in reversed(parts)), strict=True)
    firsts = [{r: w for each in level for r, w in each.items()} for level in levels]
    return Heard(firsts, parts[0].fewest)


def _chances(rule: Rule, peaks: Floats) -> Floats:
    law = _law_of(rule)
    # A peak is one of the law's values, but for rounding. Reaching it is passing the one below.
    below = np.searchsorted((law.values[1:] + law.values[:-1]) / 2, peaks) - 1
    tails = np.where(below < 0, 1.0, law.tails[0][below])
    return np.asarray(np.clip(tails, _LEAST_CHANCE if law.rounding is None else _GRID_NOISE, 1.0))


@lru_cache(maxsize=4)
def _law_of(rule: Rule) -> FusedLaw:
    if isinstance(rule, FieldRule):
        return rule.law
    # A chance is read to two digits, which does not need the threshold's 30 MB of tables.
    return fused_law([part.term for part in rule.contributions], atoms=2**13, grid=2**14)
