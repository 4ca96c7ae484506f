"""Put a pipe's windows on the wall clock's grid. No I/O: chunks and arrival times go in.

Windows are numbered from the pipe's first sample. Until `anchor` they follow the sample count.
After it, window w begins at Unix time (`base` + w) window lengths.
"""

import math

from sensemble.node.readers.stream import Chunk
from sensemble.node.sensing.clock import SampleClock
from sensemble.node.sensing.meter import Gauge, Meter
from sensemble.node.sensing.plan import Plan
from sensemble.node.sensing.source import Warn
from sensemble.node.sensing.windows import Windows

# Corrections beyond this many seconds, plus this share of the time run, are no crystal's drift.
_MOST_SLIP, _MOST_DRIFT = 0.25, 1e-3


class Timeline:
    def __init__(self, plan: Plan, gauge: Gauge, warn: Warn) -> None:
        self._plan, self._warn = plan, warn
        self._meter = Meter(plan, gauge, 0.0, live=True)
        self.clock = SampleClock()
        self.base: int | None = None
        self.counting = False  # the pipe is not live, so only its sample count tells the time
        self._start = self._anchored_start = math.nan  # Unix times of sample 0
        self._slipped = False

    def arrived(self, chunk: Chunk, now: float) -> None:
        seconds = (chunk.index + len(chunk.samples)) / self._plan.rate
        if self.clock.observe(seconds, now) and not self.counting:
            if self.clock.racing:
                self.count()
            elif self.base is not None:
                self._steer(self.base)

    def measure(self, chunk: Chunk) -> list[Windows]:
        return list(self._meter.feed(chunk))

    def finish(self) -> list[Windows]:
        return list(self._meter.finish())

    def anchor(self) -> None:
        """Tie the windows to the wall clock, unless the pipe has shown that it is not live."""
        if self.clock.racing:
            self.count()
        if not self.counting:
            self._start = self._anchored_start = self.clock.start
            # Rounding up discards part of a window; rounding down would need samples now gone.
            self.base = math.ceil(self._start / self._plan.window_seconds)
            self._meter.move(self._start - self.base * self._plan.window_seconds)

    def count(self) -> None:
        if not self.counting:
            self.counting = True
            self._warn(
                "the pipe runs much faster than real time, so its windows are timed by counting "
                "samples, not by the wall clock; check sample_rate, or read a file as a file"
            )

    def overdue(self, window: int, grace: float) -> float | None:
        """The Unix time at which to give up on this window, if there is one."""
        if self.base is None or self.counting:
            return None
        return (self.base + window + 1) * self._plan.window_seconds + self.clock.usual_pause + grace

    def _steer(self, base: int) -> None:
        self._start = self.clock.steered(self._start, self._plan.window_seconds)
        self._meter.move(self._start - base * self._plan.window_seconds)
        slip = self._start - self._anchored_start
        if not self._slipped and abs(slip) > _MOST_SLIP + _MOST_DRIFT * self.clock.elapsed:
            self._slipped = True
            cause = "samples were dropped, or sample_rate is too high"
            self._warn(
                f"the pipe is {abs(slip):.2g} s {'behind' if slip > 0 else 'ahead of'} the wall "
                f"clock ({cause if slip > 0 else 'sample_rate may be too low'}); "
                "windows follow the wall clock"
            )
