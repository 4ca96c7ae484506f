"""Alarms merged into events, each with the sensors that fired and how likely it is by chance."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sensemble.decision.field import FieldRule, firing_cells
from sensemble.decision.fused import FusedLaw
from sensemble.decision.rule import Rule, law_of_sum
from sensemble.fusion.judge import Decisions
from sensemble.laws import Floats
from sensemble.settings import Settings

Windows = NDArray[np.int64]
# For each sensor that fired, the first window in which it did. In an event that is the sum of many
# faint reports none may have, and the ranks of those that stirred stand here as their complements.
Firings = dict[int, int]


@dataclass(frozen=True, eq=False)
class Events:
    """One array for each column."""

    first: Windows  # its first alarmed window
    last: Windows
    dated: Windows  # the median of the windows in which the sensors that raised it fired
    alarms: Windows
    peak: Floats  # the greatest fused statistic
    chance: Floats  # that noise alone reaches the peak in a window; NaN if that is not known
    firings: list[Firings] | None = None  # for real sensors

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, part: slice) -> "Events":
        firings = None if self.firings is None else self.firings[part]
        return Events(*(column[part] for column in self._columns), firings)

    @property
    def sensors(self) -> list[tuple[int, ...]]:
        """The ranks of each event's sensors, in the order in which they fired."""
        if self.firings is None:
            return [()] * len(self)
        ordered = (sorted((w, max(r, ~r)) for r, w in each.items()) for each in self.firings)
        return [tuple(rank for _, rank in pairs) for pairs in ordered]

    @property
    def _columns(self) -> tuple[Any, ...]:
        return self.first, self.last, self.dated, self.alarms, self.peak, self.chance


def _from_columns(columns: Any, firings: list[Firings] | None) -> Events:
    kinds = (np.int64,) * 4 + (float,) * 2
    arrays: list[Any] = [np.array(c, kind) for c, kind in zip(columns, kinds, strict=True)]
    return Events(*arrays, firings)  # type: ignore[call-arg]


NO_EVENTS = _from_columns([[]] * 6, None)


class EventFinder:
    """Alarms with at most `merge_gap` windows between them are one event."""

    def __init__(self, settings: Settings) -> None:
        self._gap = settings.merge_gap
        self.open = NO_EVENTS  # the one that a later alarm could still extend, if any
        self._ended = -1  # the last window of the latest event before that
        # By rank, the windows in which it fired, as far back as they could still matter.
        self._fired: dict[int, Windows] = {}
        self._stirred: dict[int, Windows] = {}  # the same for any cell but the lowest

    def restore(self, saved: dict[str, Any]) -> None:
        firings = saved["firings"] and [dict(pairs) for pairs in saved["firings"]]
        self.open, self._ended = _from_columns(saved["open"], firings), saved["ended"]

    def saved(self) -> dict[str, Any]:
        """As JSON, for a finder that is to carry on after a restart."""
        columns = [[None if x != x else x for x in c.tolist()] for c in self.open._columns]
        firings = self.open.firings and [list(each.items()) for each in self.open.firings]
        return {"open": columns, "firings": firings, "ended": self._ended}

    def add(self, decisions: Decisions) -> Events:
        """Take the next windows, and return the events that no later alarm can extend."""
        if not decisions.reporters:
            return self._completed(self.open, decisions.stop)
        fresh = self._runs(decisions.first, decisions.alarms, decisions.statistics)
        if len(fresh):
            fresh = replace(fresh, chance=_chances(decisions.rule, fresh.peak))
        if decisions.plan.real:
            fresh = self._attributed(fresh, decisions)
        return self._completed(self._joined(fresh), decisions.stop)

    def add_stored(self, first: int, alarms: NDArray[np.bool_], statistics: Floats) -> Events:
        """The same for rows that were read back, of which no reports are known."""
        fresh = self._runs(first, alarms, statistics)
        return self._completed(self._joined(fresh), first + len(alarms))

    def close(self) -> Events:
        events, self.open = self.open, NO_EVENTS
        return events

    def _runs(self, first: int, alarms: NDArray[np.bool_], statistics: Floats) -> Events:
        hits = np.flatnonzero(alarms)
        if not len(hits):
            return NO_EVENTS
        starts = np.concatenate(([0], np.flatnonzero(np.diff(hits) > self._gap + 1) + 1))
        stops = np.append(starts[1:], len(hits))
        peaks = np.maximum.reduceat(statistics[hits], starts)
        firsts, lasts = first + hits[starts], first + hits[stops - 1]
        return Events(firsts, lasts, firsts, stops - starts, peaks, np.full(len(peaks), np.nan))

    def _attributed(self, events: Events, decisions: Decisions) -> Events:
        hold = decisions.plan.hold
        firing = firing_cells(decisions.rule)
        for rank, cells, cell in zip(decisions.reporters, decisions.cells, firing, strict=True):
            for known, least in ((self._fired, cell), (self._stirred, 1)):
                old = known.get(rank, NO_EVENTS.first)
                old = old[old > decisions.first - hold - self._gap]
                known[rank] = np.append(old, decisions.first + np.flatnonzero(cells >= least))
        if not len(events):
            return events
        since, raisers = events.first - hold + 1, []
        stirred = _firsts(self._stirred, since, events.first)
        for first, fired, faint in zip(
            events.first.tolist(), _firsts(self._fired, since, events.first), stirred, strict=True
        ):
            raisers.append(sorted((fired or faint or {0: first}).values()))
        earlier = np.append(self.open.last if len(self.open) else self._ended, events.last[:-1])
        dated = np.maximum([each[len(each) // 2] for each in raisers], earlier + 1)
        if len(self.open) and events.first[0] - self.open.last[0] <= self._gap + 1:
            since[0] = min(since[0], self.open.last[0] + 1)
        firings = _firsts(self._fired, since, events.last)
        firings = [
            fired or {~r: w for r, w in faint.items()}
            for fired, faint in zip(firings, stirred, strict=True)
        ]
        return replace(events, dated=dated, firings=firings)

    def _joined(self, fresh: Events) -> Events:
        """The open event and these, of which the first may be more of the open one."""
        old = self.open
        if not (len(old) and len(fresh)):
            return fresh if len(fresh) else old
        before, after = old.firings or [{}], fresh.firings or [{}] * len(fresh)
        pairs = zip(old._columns, fresh._columns, strict=True)
        firings = None if old.firings is None and fresh.firings is None else before + after
        both = _from_columns([np.concatenate(pair) for pair in pairs], firings)
        if fresh.first[0] - old.last[0] > self._gap + 1:
            return both
        both.first[1], both.dated[1] = old.first[0], old.dated[0]
        both.alarms[1] += old.alarms[0]
        both.peak[1] = max(both.peak[:2])
        both.chance[1] = np.fmin(*both.chance[:2])
        if firings:
            merged = after[0] | before[0]
            faint = before[0] or after[0]
            firings[1] = {r: w for r, w in merged.items() if r >= 0} or faint
        return both[1:]

    def _completed(self, events: Events, stop: int) -> Events:
        done = len(events) - bool(len(events) and stop <= events.last[-1] + self._gap + 1)
        self.open = events[done:]
        self._ended = int(events.last[done - 1]) if done else self._ended
        return events[:done]


def _firsts(windows: dict[int, Windows], since: Windows, until: Windows) -> list[Firings]:
    """For each span, each sensor's first window within it."""
    found: list[Firings] = [{} for _ in since]
    for rank, known in windows.items():
        first = np.append(known, np.iinfo(np.int64).max)[np.searchsorted(known, since)]
        for event in np.flatnonzero(first <= until).tolist():
            found[event][rank] = int(first[event])
    return found


def _chances(rule: Rule, peaks: Floats) -> Floats:
    law = _law_of(rule)
    # A peak is one of the law's values, but for rounding. Reaching it is passing the one below.
    below = np.searchsorted((law.values[1:] + law.values[:-1]) / 2, peaks) - 1
    return np.asarray(np.clip(np.append(law.tails[0], 1.0)[below], 0.0, 1.0))


@lru_cache(maxsize=4)
def _law_of(rule: Rule) -> FusedLaw:
    return rule.law if isinstance(rule, FieldRule) else law_of_sum(rule.contributions)
