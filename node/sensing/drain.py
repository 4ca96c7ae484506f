"""The thread that keeps a pipe empty, so that its writer never has to drop samples."""

import itertools
import threading
import time
from collections import deque
from collections.abc import Iterator

from sensemble.node.readers.stream import Chunk, Stream
from sensemble.node.sensing.meter import Gauge
from sensemble.node.sensing.plan import Plan
from sensemble.node.sensing.source import Warn
from sensemble.node.sensing.timeline import Timeline
from sensemble.node.sensing.whitening import WHITENING_SAMPLES
from sensemble.node.sensing.windows import Windows


class Drain:
    """Holds windows, not samples, so minutes of waiting cost little.

    Hold `changed` to touch `timeline`, `ended` or the windows.
    """

    def __init__(
        self, stream: Stream, plan: Plan, gauge: Gauge, warn: Warn, capacity: int, whiten: float
    ) -> None:
        """The first `whiten` seconds, if any, give the spectrum to flatten."""
        self._stream, self._gauge, self._warn = stream, gauge, warn
        self._capacity = capacity
        self._whitening = min(int(whiten * plan.rate), WHITENING_SAMPLES)
        self._windows: deque[Windows] = deque()
        self._held = 0
        self._overflowed = self._stopped = False
        self._error: Exception | None = None
        self.changed = threading.Condition()
        self.plan = plan
        self.timeline = Timeline(plan, gauge, warn)
        self.ended = False
        threading.Thread(target=self._run, name="drain", daemon=True).start()

    @property
    def full(self) -> bool:
        return self._held > self._capacity

    @property
    def backlog_seconds(self) -> float:
        return self._held * self.plan.window_seconds

    def take(self) -> Windows | None:
        """The oldest windows, if any. After the last, raises whatever ended the pipe."""
        if not self._windows:
            if self._error is not None:
                raise self._error
            return None
        self._held -= len(self._windows[0])
        self.changed.notify_all()
        return self._windows.popleft()

    def put_back(self, windows: Windows) -> None:
        if len(windows):
            self._windows.appendleft(windows)
            self._held += len(windows)

    def stop(self) -> None:
        """The thread closes the stream when its read returns; closing it here could block."""
        with self.changed:
            self._stopped = self.ended = True
            self.changed.notify_all()

    def _run(self) -> None:
        try:
            self._drain()
        except Exception as error:  # handed to the thread that can act on it
            self._error = error
        finally:
            self._stream.close()
            with self.changed:
                self.ended = True
                self.changed.notify_all()

    def _drain(self) -> None:
        arrivals = ((chunk, time.time()) for chunk in self._stream.chunks() if len(chunk.samples))
        head = self._learn_spectrum(arrivals) if self._whitening else []
        for chunk, now in itertools.chain(head, arrivals):
            with self.changed:
                if self._stopped:
                    return
                self.timeline.arrived(chunk, now)
                self._keep(self.timeline.measure(chunk))
        with self.changed:
            self._keep(self.timeline.finish())

    def _learn_spectrum(self, arrivals: Iterator[tuple[Chunk, float]]) -> list[tuple[Chunk, float]]:
        head = []
        for chunk, now in arrivals:
            head.append((chunk, now))
            if chunk.index + len(chunk.samples) >= self._whitening:
                break
        noise = (Chunk(c.index, c.samples[: max(self._whitening - c.index, 0)]) for c, _ in head)
        plan = self.plan.whitened(map(self._gauge.scaled, noise), self._warn)
        with self.changed:
            self.plan, self.timeline = plan, Timeline(plan, self._gauge, self._warn)
        return head

    def _keep(self, measured: list[Windows]) -> None:
        self._windows.extend(measured)
        self._held += sum(map(len, measured))
        self.changed.notify_all()
        # A pipe that is not live can wait. One that is must flow, at the cost of old windows.
        self.changed.wait_for(lambda: not self.full or self._stopped or self._is_live())
        while self.full and len(self._windows) > 1 and self._is_live():
            self._held -= len(self._windows.popleft())
            if not self._overflowed:
                self._overflowed = True
                self._warn(f"over {self._capacity:,} windows are waiting; dropping the oldest")

    def _is_live(self) -> bool:
        return self.timeline.base is not None and not self.timeline.counting
