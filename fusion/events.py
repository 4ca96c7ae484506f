"""Alarms merged into events, across gaps of a few windows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sensemble.laws import Floats


@dataclass(frozen=True, slots=True)
class Event:
    first: int
    last: int  # its last alarmed window
    alarms: int
    peak: float  # the greatest fused statistic among them


class EventMerger:
    def __init__(self, merge_gap: int) -> None:
        self._gap = merge_gap
        self.open: Event | None = None

    def add(self, first: int, alarms: NDArray[np.bool_], statistics: Floats) -> list[Event]:
        """Take the next windows, and return the events that no later alarm can extend."""
        hits = np.flatnonzero(alarms)
        events = [self.open] if self.open else []
        if len(hits):
            starts = np.concatenate(([0], np.flatnonzero(np.diff(hits) > self._gap + 1) + 1))
            stops = np.append(starts[1:], len(hits))
            peaks = np.maximum.reduceat(statistics[hits], starts)
            columns = first + hits[starts], first + hits[stops - 1], stops - starts, peaks
            fresh = list(map(Event, *(column.tolist() for column in columns)))
            if events and fresh[0].first - events[0].last <= self._gap + 1:
                old, new = events.pop(), fresh[0]
                fresh[0] = Event(
                    old.first, new.last, old.alarms + new.alarms, max(old.peak, new.peak)
                )
            events += fresh
        self.open = None
        if events and first + len(alarms) <= events[-1].last + self._gap + 1:
            self.open = events.pop()
        return events

    def close(self) -> list[Event]:
        events, self.open = [self.open] if self.open else [], None
        return events

from sensemble.fusion.finder import NO_EVENTS, EventFinder, Events  # noqa  # SHIM
