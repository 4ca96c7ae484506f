"""Which windows a node can report now, and which it should read next.

A simulated sensor draws only the windows that it is asked for. A recording is read ahead until the
backlog is full. Where a clock runs (a pace, or a live sensor), windows come due whether or not
anyone takes them, and those older than the backlog are dropped.
"""

import math
from dataclasses import dataclass

from sensemble.laws import Floats
from sensemble.node.backlog import Backlog
from sensemble.node.config import NodeConfig
from sensemble.node.sensing.source import StatisticBlock
from sensemble.protocol.liveness import heartbeat_interval
from sensemble.protocol.messages import MAX_GAPS, MAX_GRANT_WINDOWS, NEVER

# A node that restarts reads this many decided windows again, in case their rows are torn off.
_READ_AGAIN = 1_024


@dataclass(frozen=True)
class Availability:
    oldest: int = 0
    horizon: int = 0
    gaps: tuple[tuple[int, int], ...] = ()
    end: int = NEVER
    present: int = 0


class WindowStore:
    def __init__(self, config: NodeConfig, window_seconds: float) -> None:
        recording = config.sensor.recording
        self._simulated, self._live = recording is None, bool(recording and recording.live)
        self._pace = None if self._live else config.pace
        self._capacity = config.settings.backlog
        self._backlog = Backlog()
        self.clocked = self._live or self._pace is not None
        # Grants must be on their way before a window ends, so the horizon leads the clock.
        seconds = 1.5 * heartbeat_interval(config.settings.timeout)
        self.lead = math.ceil(seconds / (self._pace or window_seconds)) + 1 if self.clocked else 0
        self.end = NEVER
        self.waits = False  # its pipe is not live, so it is read only as fast as it is decided
        self._decided = self._oldest = 0
        self._started_at: float | None = None  # when window 0 began; None before the run does

    def follow(self, decided: int, present: int, now: float) -> None:
        """Take in the fusion center's progress, and catch up with the leading node's clock."""
        self._decided = decided
        started_at = now - max(present, decided) * (self._pace or 0.0)
        self._started_at = min(started_at, now if self._started_at is None else self._started_at)

    def store(self, block: StatisticBlock | None) -> None:
        if block is None:
            self.end = max(self._backlog.high, 0)
            return
        if self._simulated and block.first != self._backlog.high:
            self._backlog = Backlog(block.first)
        self._backlog.store(block)

    def shift(self, windows: int) -> None:
        """Renumber what it holds, because time 0 or the clock has moved."""
        self._backlog.shift(windows)
        self._oldest = max(self._oldest + windows, 0) if self._oldest else 0
        if self.end != NEVER:
            self.end = max(self._backlog.high, 0)

    def forget(self) -> None:
        """Count all that it holds as missing."""
        self._backlog = Backlog(self._backlog.high)

    def tidy(self, now: float) -> None:
        if self.clocked and not self.waits:
            self._oldest = max(self._oldest, min(self._present(now) - self._capacity, self.end))
        # Some decided windows stay, for a fusion center that restarts with its last rows torn off.
        self._backlog.discard_before(max(self._oldest, self._decided - MAX_GRANT_WINDOWS))

    def to_read(self, granted: range | None) -> int | None:
        """The window to read from next, if any."""
        backlog = self._backlog
        if self._simulated:
            if not granted:
                return None
            if not backlog.low <= max(granted.start, self._oldest) <= backlog.high:
                return max(granted.start, self._oldest)
            return backlog.high if backlog.high < granted.stop else None
        if self.end != NEVER:
            return None
        if self._live:
            full = self.waits and backlog.high >= self._decided + self._capacity
            return None if full else backlog.high
        wanted = max(self._decided, self._oldest)
        if self._started_at is None or backlog.high >= wanted + self._capacity + self.lead:
            return None
        return max(backlog.high, self._oldest, self._decided - _READ_AGAIN)

    def take(self, first: int, stop: int, now: float) -> Floats | int:
        """As `Backlog.take`, but only what has come due. 0 means that nothing is ready yet."""
        if first < self._oldest:
            return min(self._oldest, stop) - first
        if first >= self.end:
            return stop - first
        ready = min(stop, self._backlog.high, self._present(now) if self._pace else NEVER)
        if ready < stop and not self.clocked and self.end == NEVER:
            ready -= (ready - first) % 8  # whole bytes, so that nothing is spent on padding
        if ready <= first or (self._simulated and first < self._backlog.low):
            return 0
        return self._backlog.take(first, ready)

    def due_at(self, window: int) -> float:
        """When the pace next lets this window go."""
        if self._pace is None or self._started_at is None:
            return math.inf
        return self._started_at + (window + 1) * self._pace

    def availability(self, now: float) -> Availability:
        if self._started_at is None:
            return Availability()
        present, high = self._present(now), self._backlog.high
        first = max(self._decided, self._oldest)
        gaps = [(self._decided, first)] * (self._decided < first)
        if not self._simulated:
            gaps += self._backlog.gaps(first, MAX_GAPS - 2)
        horizon = present + self.lead if self.clocked else NEVER
        if len(gaps) >= MAX_GAPS - 2:
            horizon = min(horizon, gaps[-1][1])
        elif self.end != NEVER:
            gaps.append((self.end, NEVER))
            horizon = horizon if self._pace else NEVER
        elif (
            self._live
            and gaps
            and gaps[-1][1] == high
            and not self._backlog.holds(high - self.lead)
        ):
            # A dropout that has lasted will probably go on, and the others then need a new trim.
            gaps[-1] = (gaps[-1][0], horizon)
        elif not self._simulated and not self._live:
            horizon = min(horizon, high if self.clocked else high - high % 8)
        if self._live and (began := min(self._backlog.began, self._decided)) > 0:
            gaps.insert(0, (0, began))  # so that a run that went on without it knows what it lost
        return Availability(self._oldest, horizon, tuple(gaps), self.end, present)

    def _present(self, now: float) -> int:
        if self._live:
            return max(self._backlog.high, 0)
        if self._pace is None or self._started_at is None:
            return 0
        return min(math.floor((now - self._started_at) / self._pace + 1e-6), NEVER // 2)
