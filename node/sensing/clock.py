"""When a pipe's samples were taken, judged only from when they arrive. No I/O.

A sample arrives after it is taken, never before. So every arrival puts a bound on the time of
sample 0, and the earliest recent bound is the best: buffering and bursts only make bounds later.
Old bounds expire, which follows a drifting sample clock and dropped data alike.
"""

import math
import statistics
from collections import deque
from dataclasses import dataclass

# Bounds are kept in slots of this many seconds. A pause of any length closes just one slot, so
# the estimate survives a stall until the pipe has had time to deliver what it held.
_SLOT_SECONDS, _SLOTS = 0.25, 4
# A backlog of more than this many seconds, or one that takes this long to arrive, is a file.
_MOST_BACKLOG, _MOST_CATCHING_UP = 600.0, 10.0
# What a pipe itself held arrives within this many seconds.
_FIRST_SECONDS = 0.15
# A pipe is steady once it has not gained on the clock for this long: if it gained only at first,
# if it gained later too, and if its samples are now late, as when a file's reader is held up.
_STEADY_SECONDS, _CAUGHT_UP_SECONDS, _LATE_SECONDS = 0.3, 1.0, 2.0
# No live pipe gains this many seconds on the wall clock, plus this share of the time it has run.
_MOST_GAIN, _MOST_GAIN_RATE = 1.0, 0.25
# Errors below the first are jitter, and those above the second are corrected in one step.
_JITTER_SECONDS, _STEP_SECONDS = 0.002, 0.1
# Errors between are corrected by this share of a window at a time, so that each still reports.
_SLEW = 0.025


@dataclass
class _Slot:
    opened: float
    start: float = math.inf  # the earliest bound
    pause: float = 0.0  # the longest wait for a chunk


class SampleClock:
    def __init__(self) -> None:
        self._slots: deque[_Slot] = deque(maxlen=_SLOTS + 1)
        self._gained_at, self._gained_start = math.nan, math.inf  # at the latest clear gain
        self._anchored_start = math.nan
        self.first_arrival = self.last_arrival = math.nan
        self.seconds = 0.0  # of samples received

    def observe(self, seconds: float, now: float) -> bool:
        """Note that `seconds` of samples are in by Unix time `now`. True if a slot opened."""
        if not self._slots:
            self.first_arrival = self.last_arrival = self._gained_at = now
        opens = not self._slots or not 0 <= now - self._slots[-1].opened < _SLOT_SECONDS
        if opens:
            self._slots.append(_Slot(now))
        slot = self._slots[-1]
        slot.start = min(slot.start, now - seconds)
        slot.pause = max(slot.pause, now - self.last_arrival)
        allowed = _STEP_SECONDS + _MOST_GAIN_RATE * min(now - self._gained_at, 1.0)
        if now - seconds < self._gained_start - allowed:
            self._gained_at, self._gained_start = now, now - seconds
        self.last_arrival, self.seconds = now, seconds
        return opens

    def shift(self, step: float) -> None:
        """The wall clock has been changed by this many seconds."""
        for slot in self._slots:
            slot.opened += step
            slot.start += step
        self.first_arrival += step
        self.last_arrival += step
        self._gained_at += step
        self._gained_start += step
        self._anchored_start += step

    def anchor(self) -> float:
        """The backlog is over. Return `start`, from which any further gain counts as racing."""
        self._anchored_start = self.start
        return self._anchored_start

    @property
    def start(self) -> float:
        """The Unix time of sample 0, as if no sample had been dropped since."""
        return min(slot.start for slot in self._slots)

    @property
    def usual_pause(self) -> float:
        """How long this pipe normally keeps its reader waiting."""
        return statistics.median_low([slot.pause for slot in tuple(self._slots)] or [0.0])

    @property
    def elapsed(self) -> float:
        return self.last_arrival - self.first_arrival

    @property
    def racing(self) -> bool:
        """Whether samples come much faster than they could have been taken."""
        return self._anchored_start - self.start > _MOST_GAIN + _MOST_GAIN_RATE * abs(self.elapsed)

    @property
    def steady(self) -> bool:
        """Whether any backlog is in, so that samples now arrive as they are taken."""
        late = self.last_arrival - self.seconds > self.start + _SLOT_SECONDS
        caught_up = self._gained_at > self.first_arrival + _FIRST_SECONDS
        needed = _LATE_SECONDS if late else _CAUGHT_UP_SECONDS if caught_up else _STEADY_SECONDS
        return self.last_arrival - self._gained_at >= needed

    @property
    def endless(self) -> bool:
        """Whether samples have gained on the clock for longer or further than a backlog would."""
        catching_up = self._gained_at - self.first_arrival
        return catching_up > _MOST_CATCHING_UP or self.seconds - self.elapsed > _MOST_BACKLOG

    def steered(self, start: float, window_seconds: float) -> float:
        """The time of sample 0 to use from now on, when `start` has been in use."""
        error = self.start - start
        if abs(error) > _STEP_SECONDS:
            return self.start
        if abs(error) < _JITTER_SECONDS:
            return start
        return start + math.copysign(min(abs(error), _SLEW * window_seconds), error)
