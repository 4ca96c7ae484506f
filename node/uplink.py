"""A node's dealings with the fusion center: its announcement, its status and its reports."""

import math
from collections import deque
from collections.abc import Callable
from itertools import islice

from sensemble.node.config import NodeConfig
from sensemble.node.reporter import Reporter
from sensemble.node.sensing.source import Calibration, Health, StatisticBlock
from sensemble.node.store import Availability, WindowStore
from sensemble.protocol.codec import Refused
from sensemble.protocol.liveness import heartbeat_interval
from sensemble.protocol.messages import (
    NEVER,
    Announcement,
    FusionHeartbeat,
    Grant,
    LinkProof,
    Message,
    Status,
)

# Of the warnings that the fusion center has yet to get, only the latest are kept.
_MOST_NOTICES = 64
# No run gets this far, and sums of numbers below it still fit a message.
_FURTHEST_WINDOW = NEVER // 4


class Uplink:
    """Call `advance` by `due_at`. It returns the messages to send."""

    def __init__(self, config: NodeConfig, clock: Callable[[], float]) -> None:
        self._config, self._clock = config, clock
        self.due_at = -math.inf
        self._reporter = Reporter(config.settings, config.sensor.name, config.seed)
        self._store: WindowStore | None = None
        self._calibration = Calibration(None, 1.0)
        self._health: Health = "calibrating" if config.settings.lasting else "ok"
        self._source_health: Health = self._health
        self._unannounced = False
        self._live = bool(config.sensor.recording and config.sensor.recording.live)
        self._origin: float | None = None
        # Run window = source window + offset. It is not 0 if the source has another time 0 than the
        # fusion center: in a lasting network, or when every node restarts during a live run.
        self._offset = self._source_next = 0
        self._announcement: Announcement | None = None
        self._announced_at = -math.inf
        self._heartbeat: FusionHeartbeat | None = None
        self._heard_at = 0.0
        self._last_serial = 0
        self._told = Availability()
        self._notices: deque[str] = deque(maxlen=_MOST_NOTICES)
        self._notified = 0
        self._aligned = False
        self._status_due = True

    def owe_status(self) -> None:
        self._status_due, self.due_at = True, -math.inf

    @property
    def delivered(self) -> bool:
        """Whether every window that it has read has been decided."""
        return (
            self._heartbeat is not None
            and self._heartbeat.decided >= self._source_next + self._offset
        )

    def source_is(self, calibration: Calibration, origin: float | None, health: Health) -> None:
        config = self._config
        if self._store is None or calibration.window_seconds != self._calibration.window_seconds:
            self._store, self._offset = WindowStore(config, calibration.window_seconds), 0
        if self._calibration.law and calibration != self._calibration:
            # A statistic and a quantizer must never come from different calibrations. The fusion
            # center repeats the grants that are dropped here, and is told that they are missing.
            self._store.forget()
            self._reporter = Reporter(config.settings, config.sensor.name, config.seed)
        # A sensor with a new law is not well until the network has that law.
        self._unannounced |= calibration != self._calibration
        self._calibration, self._origin, self._source_health = calibration, origin, health
        if health != "ok" or not self._unannounced:
            self._health = health
        self._store.waits = self._live and origin is None
        self._follow()
        self.owe_status()

    def notify(self, text: str) -> None:
        self._notices.append(text[:2_000].encode(errors="replace").decode())
        self._notified += 1
        self.owe_status()

    def announce(self, announcement: Announcement | None) -> None:
        if announcement is not self._announcement:
            self._announcement, self._announced_at = announcement, -math.inf
            self.owe_status()
            if announcement:
                self._reporter.remember(announcement)
                self._unannounced, self._health = False, self._source_health

    def check(self, heartbeat: FusionHeartbeat) -> None:
        """Refuse numbers that no fusion center would send."""
        if (
            max(heartbeat.decided, heartbeat.present, abs(self._distance(heartbeat)))
            >= _FURTHEST_WINDOW
        ):
            raise Refused("malformed")

    def on_heartbeat(self, heartbeat: FusionHeartbeat, answer: bool, now: float) -> None:
        if (
            self._heartbeat is None
            or heartbeat.proof.incarnation != self._heartbeat.proof.incarnation
        ):
            self._reporter.forget_grants()
            self._last_serial, self._announced_at = 0, -math.inf
        self._heartbeat = heartbeat
        self._last_serial = max(self._last_serial, heartbeat.proof.serial)
        self._status_due |= answer or heartbeat.finished
        self.due_at = -math.inf
        self._heard_at = now
        self._follow()

    def on_grant(self, grant: Grant) -> None:
        if self._heartbeat is None or grant.incarnation != self._heartbeat.proof.incarnation:
            raise Refused("stale")
        if grant.first >= _FURTHEST_WINDOW:
            raise Refused("malformed")
        self._reporter.accept(grant)
        self._last_serial, self.due_at = max(self._last_serial, grant.serial), -math.inf

    def to_read(self) -> int | None:
        first = self._store.to_read(self._reporter.owed) if self._store else None
        if first is None or self._config.sensor.recording is None:
            return first
        return self._source_next if self._live else max(first - self._offset, self._source_next)

    def store(self, block: StatisticBlock | None) -> None:
        self.due_at = -math.inf
        if block is not None:
            was_absent, self._source_next = self._absent, block.first + len(block.statistics)
            if was_absent:
                self._status_due = True
                self._follow()
            early = 0 if self._live else max(-block.first - self._offset, 0)
            block = StatisticBlock(block.first + self._offset + early, block.statistics[early:])
        if self._store and (block is None or len(block.statistics)):
            self._store.store(block)

    def advance(self, up: bool, proof: LinkProof, rejected: int, now: float) -> list[Message]:
        """Whatever is ready. `up` is whether the link works, and `proof` is for a status."""
        messages: list[Message] = []
        if up and self._announcement and self._owes(self._announcement, now):
            messages.append(self._announcement)
            self._announced_at = now
        store, holding, self.due_at = self._store, self._reporter.holding, math.inf
        if store is None:
            return messages + self._status(Availability(), holding, proof, rejected)
        store.tidy(now)
        available, step = self._availability(store, now), max(store.lead // 2, 1)
        reports = self._reporter.reports(store, now)
        missing = any(report.payload is None for report in reports)
        moved = available.horizon - self._told.horizon >= step
        self._status_due |= missing or moved or available.end != self._told.end
        if missing:  # word of missing windows follows the status that explains it
            messages += [*self._status(available, holding, proof, rejected), *reports]
        else:
            holding = self._reporter.holding
            messages += [*reports, *self._status(available, holding, proof, rejected)]
        next_status = store.due_at(self._told.present + step - 1)
        self.due_at = min(
            self._reporter.next_due(store, now), next_status if next_status > now else math.inf
        )
        return messages

    def _owes(self, announcement: Announcement, now: float) -> bool:
        unknown = self._heartbeat is not None and self._heartbeat.known != announcement.agreement.id
        interval = heartbeat_interval(self._config.settings.timeout)
        return unknown and now >= self._announced_at + 2 * interval

    @property
    def _absent(self) -> bool:
        return self._calibration.pending and not self._source_next

    def _availability(self, store: WindowStore, now: float) -> Availability:
        if not self._absent:
            return store.availability(now)
        # A run that is meant to end does so without it, as without a flat sensor.
        end = NEVER if self._config.settings.lasting else 0
        return Availability(horizon=NEVER, gaps=((0, NEVER),), end=end)

    def _distance(self, heartbeat: FusionHeartbeat) -> float:
        """In windows, from the fusion center's time 0 to the source's."""
        if self._origin is None or heartbeat.origin is None:
            return 0.0
        return (self._origin - heartbeat.origin) / self._calibration.window_seconds

    def _follow(self) -> None:
        """Number the windows as the fusion center does, and take in its progress."""
        heartbeat, store, lasting = self._heartbeat, self._store, self._config.settings.lasting
        if not (heartbeat and heartbeat.running and store) or self._absent:
            return
        seconds, offset = self._calibration.window_seconds, self._offset
        if self._origin is not None and heartbeat.origin is not None:
            if abs(distance := self._distance(heartbeat)) >= _FURTHEST_WINDOW:
                return  # the heartbeat came before there was an origin to check it against
            offset = round(distance)
        elif lasting and self._origin is not None:
            return
        elif lasting and not self._aligned:
            offset = heartbeat.decided  # windows that are only counted join the run where it is
        if offset != self._offset and self._live:
            store.shift(offset - self._offset)
        elif offset != self._offset:
            store = self._store = WindowStore(self._config, seconds)
        self._offset, self._aligned = offset, True
        store.follow(heartbeat.decided, heartbeat.present, self._heard_at)

    def _status(
        self, available: Availability, holding: tuple[int, ...], proof: LinkProof, rejected: int
    ) -> list[Message]:
        if not self._status_due:
            return []
        self._status_due, self._told = False, available
        # A heartbeat that was meant for an earlier life of this node counts that life's notices.
        heard = (
            self._heartbeat.notices
            if self._heartbeat and self._heartbeat.proof.heard == proof.incarnation
            else 0
        )
        oldest = self._notified - len(self._notices)
        skipped = max(heard - oldest, 0)
        clocked = self._store and self._store.clocked and (self._source_next or not self._live)
        status = Status(
            proof=proof,
            allocation=self._announcement.agreement.id if self._announcement else None,
            oldest=available.oldest,
            horizon=available.horizon,
            gaps=available.gaps,
            end=available.end,
            present=available.present if clocked else None,
            wall_time=self._clock() if self._live else None,
            last_serial=self._last_serial,
            holding=holding,
            rejected=rejected,
            notices=tuple(islice(self._notices, skipped, skipped + 8)),
            notices_before=oldest + skipped,
            leaving=self._heartbeat is not None and self._heartbeat.finished,
            health=self._health,
        )
        return [status]
