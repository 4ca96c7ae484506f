"""The thread that keeps a pipe empty, so that its writer never has to drop samples."""

import importlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from sensemble.node.readers import open_stream, reading_of
from sensemble.node.readers.live import HeaderCutShortError
from sensemble.node.readers.stream import Chunk, Stream
from sensemble.node.sensing.learning import calibration_windows
from sensemble.node.sensing.meter import Gauge
from sensemble.node.sensing.plan import plan_for
from sensemble.node.sensing.source import MAX_BLOCK_WINDOWS
from sensemble.node.sensing.timeline import Timeline
from sensemble.node.sensing.windows import Windows, joined
from sensemble.recording import Reading, Recording
from sensemble.settings import Settings

_LOOK_SECONDS = 0.1
# Names for a descriptor that this process was given. No other writer can come to it.
_INHERITED = ("/dev/fd/", "/dev/stdin", "/proc/")


class PipeReader:
    """Holds windows, not samples, so minutes of waiting cost little."""

    wall_clock: Callable[[], float] = staticmethod(time.time)
    monotonic: Callable[[], float] = staticmethod(time.monotonic)

    def __init__(self, recording: Recording, settings: Settings) -> None:
        self._recording, self._settings = replace(recording, live=True), settings
        self.warnings: deque[str] = deque(maxlen=64)  # for the caller's thread to pass on
        self.gauge = Gauge(self.warnings.append, clock=" into its pipe")
        self.timeline: Timeline | None = None  # once the stream is open
        self.reading: Reading | None = None
        self.arrived_at = -math.inf  # of the latest samples, on the monotonic clock
        self.seconds = 0.0  # of samples from the latest writer
        self._capacity = max(settings.backlog, MAX_BLOCK_WINDOWS)
        self._windows: deque[Windows] = deque()
        self._held = 0
        self._ended = self._overflowed = False
        self._error: Exception | None = None
        self._changed = threading.Condition()

    @property
    def exhausted(self) -> bool:
        return self._ended and not self._windows and self._error is None

    def start(self) -> None:
        threading.Thread(target=self._run, name="pipe", daemon=True).start()

    def take(self, undated: bool) -> Windows | None:
        """The oldest windows, or None after a short wait. `undated` ones do for calibrating.

        After the last, it raises whatever ended the pipe.
        """
        with self._changed:
            if not self._has(undated) and not self._ended:
                self._wait(_LOOK_SECONDS)
                if self.timeline:
                    self._keep(self.timeline.wait(self.wall_clock()))
            if not self._has(undated):
                if self._error is not None:
                    raise self._error
                return None
            windows = next(joined(self._windows, MAX_BLOCK_WINDOWS))
            remaining = self._held - len(windows)
            while self._held > remaining:
                self._held -= len(self._windows.popleft())
            self._overflowed &= self._held > 0
            self._changed.notify_all()
            return windows

    def overdue(self, grace: float) -> int | None:
        """The windows before this one have not come in time."""
        with self._changed:
            if self.timeline is None or self._windows or self._ended:
                return None
            return self.timeline.overdue(self.wall_clock(), grace)

    def stop(self) -> None:
        """The thread closes the stream when its read returns; closing it here could block."""
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def _has(self, undated: bool) -> bool:
        return bool(self._windows and self.timeline and (undated or self.timeline.dated))

    def _wait(self, seconds: float) -> None:
        self._changed.wait(seconds)

    def _run(self) -> None:
        try:
            if stream := self._open():
                try:
                    self._read(stream)
                finally:
                    stream.close()
        except Exception as error:  # handed to the thread that can act on it
            self._error = error
        self.stop()

    def _open(self) -> Stream | None:
        recording, lasting = self._recording, self._settings.lasting
        if recording.band or recording.whiten:
            importlib.import_module("scipy.signal")  # now, rather than while the pipe fills
        while not self._ended:
            if self._may_get_another_writer() and not Path(recording.path).exists():
                time.sleep(_LOOK_SECONDS)
                continue
            try:
                return open_stream(recording, self.warnings.append)
            except HeaderCutShortError:
                if not lasting:
                    raise
                if not self._may_get_another_writer():
                    break
        return None

    def _read(self, stream: Stream) -> None:
        timeline = self._begin(stream)
        while not self._ended:
            for chunk in stream.chunks():
                self._arrive(timeline, chunk)
                if self._ended:
                    return
            self._hang_up(timeline)
            if not self._may_get_another_writer():
                return

    def _may_get_another_writer(self) -> bool:
        name = self._recording.path
        if not self._settings.lasting or name == "-" or name.startswith(_INHERITED):
            return False
        return Path(name).is_fifo() or not Path(name).exists()

    def _begin(self, stream: Stream) -> Timeline:
        plan = plan_for(stream, self._recording, self._settings)
        calibration_windows(plan)  # too few are refused now, and not when the samples come
        seconds = self._recording.calibrate_seconds
        self.reading = reading_of(stream, recording=self._recording)
        self.timeline = Timeline(plan, self.gauge, self.warnings.append, seconds)
        return self.timeline

    def _arrive(self, timeline: Timeline, chunk: Chunk) -> None:
        with self._changed:
            self.arrived_at = self.monotonic()
            self._keep(timeline.feed(chunk, self.wall_clock()))
            self.seconds = timeline.clock.seconds
            if self._held > self._capacity:
                self._make_room(timeline)

    def _hang_up(self, timeline: Timeline) -> None:
        with self._changed:
            if timeline.clock.seconds and self._may_get_another_writer():
                self.warnings.append("the pipe's writer has gone; waiting for another")
            self._keep(timeline.finish())

    def _keep(self, measured: list[Windows]) -> None:
        self._windows.extend(measured)
        self._held += sum(map(len, measured))
        if measured:
            self._changed.notify_all()

    def _make_room(self, timeline: Timeline) -> None:
        """A pipe that is not live can wait. One that is must flow, at the cost of old windows."""
        if timeline.base is None:
            if timeline.judging and timeline.clock.seconds > self._recording.calibrate_seconds:
                timeline.count()
            self._changed.wait_for(lambda: self._held <= self._capacity or self._ended)
        while self._held > self._capacity and len(self._windows) > 1:
            self._held -= len(self._windows.popleft())
            if not self._overflowed:
                self._overflowed = True
                self.warnings.append(
                    f"over {self._capacity:,} windows are waiting; dropping the oldest"
                )
