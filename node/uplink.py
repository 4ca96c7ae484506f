"""A node's dealings with the fusion center: its announcement, its status and its reports."""

import math
from collections.abc import Callable

from sensemble.node.config import NodeConfig
from sensemble.node.reporter import Reporter
from sensemble.node.sensing.source import Calibration, StatisticBlock
from sensemble.node.store import Availability, WindowStore
from sensemble.protocol.codec import Refused
from sensemble.protocol.liveness import heartbeat_interval
from sensemble.protocol.messages import Announcement, Beat, Grant, Message, Pulse, Status

_MOST_NOTICES = 64


class Uplink:
    """Call `advance` by `due_at`. It returns the messages to send."""

    def __init__(self, config: NodeConfig, clock: Callable[[], float]) -> None:
        self._config, self._clock = config, clock
        self.due_at = -math.inf
        self._reporter = Reporter(config.settings, config.sensor.name, config.seed)
        self._store: WindowStore | None = None
        self._window_seconds = 1.0
        self._origin: float | None = None
        # Run window = source window + offset. It is not 0 only if this node learnt another time 0
        # than the fusion center keeps, as when every node restarts during a live run.
        self._offset = self._source_next = 0
        self._announcement: Announcement | None = None
        self._announced_at = -math.inf
        self._beat: Beat | None = None
        self._last_serial = 0
        self._told = Availability()
        self._notices: list[str] = []
        self._status_due = True

    def owe_status(self) -> None:
        self._status_due, self.due_at = True, -math.inf

    def calibrated(self, calibration: Calibration, origin: float | None) -> None:
        self._window_seconds, self._origin = calibration.window_seconds, origin
        self._store = WindowStore(self._config, calibration.window_seconds)
        self.due_at = -math.inf

    def notify(self, text: str) -> None:
        if len(self._notices) < _MOST_NOTICES:
            self._notices.append(text[:2_000].encode(errors="replace").decode())
            self.owe_status()

    def announce(self, announcement: Announcement | None) -> None:
        if announcement is not self._announcement:
            self._announcement, self._announced_at = announcement, -math.inf
            self.owe_status()
            if announcement:
                self._reporter.remember(announcement)

    def on_beat(self, beat: Beat, answer: bool, now: float) -> None:
        if self._beat is None or beat.pulse.incarnation != self._beat.pulse.incarnation:
            self._reporter.forget_grants()
            self._last_serial, self._announced_at = 0, -math.inf
        self._beat, self._last_serial = beat, max(self._last_serial, beat.pulse.serial)
        self._status_due |= answer or beat.finished
        self.due_at = -math.inf
        if self._store and beat.running:
            self._align(beat.origin)
            self._store.follow(beat.decided, beat.present, now)

    def on_grant(self, grant: Grant) -> None:
        if self._beat is None or grant.incarnation != self._beat.pulse.incarnation:
            raise Refused("stale")
        self._reporter.accept(grant)
        self._last_serial, self.due_at = max(self._last_serial, grant.serial), -math.inf

    def to_read(self) -> int | None:
        first = self._store.to_read(self._reporter.owed) if self._store else None
        if first is None or self._config.sensor.recording is None:
            return first
        return max(first - self._offset, self._source_next)

    def store(self, block: StatisticBlock | None) -> None:
        self.due_at = -math.inf
        if block is not None:
            self._source_next = block.first + len(block.statistics)
            early = max(-block.first - self._offset, 0)
            block = StatisticBlock(block.first + self._offset + early, block.statistics[early:])
        if self._store and (block is None or len(block.statistics)):
            self._store.store(block)

    def advance(self, up: bool, pulse: Pulse, rejected: int, now: float) -> list[Message]:
        """Whatever is ready. `up` is whether the link works, and `pulse` is for a status."""
        messages: list[Message] = []
        if up and self._announcement and self._owes(self._announcement, now):
            messages.append(self._announcement)
            self._announced_at = now
        store, holding, self.due_at = self._store, self._reporter.holding, math.inf
        if store is None:
            return messages + self._status(Availability(), holding, pulse, rejected)
        store.tidy(now)
        available, step = store.availability(now), max(store.lead // 2, 1)
        reports = self._reporter.reports(store, now)
        missing = any(report.payload is None for report in reports)
        moved = available.horizon - self._told.horizon >= step
        self._status_due |= missing or moved or available.end != self._told.end
        if missing:  # word of missing windows follows the status that explains it
            messages += [*self._status(available, holding, pulse, rejected), *reports]
        else:
            holding = self._reporter.holding
            messages += [*reports, *self._status(available, holding, pulse, rejected)]
        next_status = store.due_at(self._told.present + step - 1)
        self.due_at = min(
            self._reporter.next_due(store, now), next_status if next_status > now else math.inf
        )
        return messages

    def _owes(self, announcement: Announcement, now: float) -> bool:
        unknown = self._beat is not None and self._beat.known != announcement.agreement.id
        interval = heartbeat_interval(self._config.settings.timeout)
        return unknown and now >= self._announced_at + 2 * interval

    def _align(self, origin: float | None) -> None:
        if origin is not None and self._origin is not None:
            offset = round((self._origin - origin) / self._window_seconds)
            if offset != self._offset:
                self._offset, self._store = offset, WindowStore(self._config, self._window_seconds)

    def _status(
        self, available: Availability, holding: tuple[int, ...], pulse: Pulse, rejected: int
    ) -> list[Message]:
        if not self._status_due:
            return []
        self._status_due, self._told = False, available
        recording, shown = self._config.sensor.recording, self._beat.notices if self._beat else 0
        status = Status(
            pulse=pulse,
            allocation=self._announcement.agreement.id if self._announcement else None,
            oldest=available.oldest,
            horizon=available.horizon,
            gaps=available.gaps,
            end=available.end,
            present=available.present if self._store and self._store.clocked else None,
            wall_time=self._clock() if recording and recording.live else None,
            last_serial=self._last_serial,
            holding=holding,
            rejected=rejected,
            notices=tuple(self._notices[shown : shown + 8]),
            notices_before=shown,
            leaving=self._beat is not None and self._beat.finished,
        )
        return [status]
