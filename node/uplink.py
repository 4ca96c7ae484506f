"""A node's dealings with the fusion center: its announcement, its status and its reports."""

import math
from collections.abc import Callable

from sensemble.node.config import NodeConfig
from sensemble.node.reporter import Reporter
from sensemble.node.sensing.source import Block, Calibration
from sensemble.node.supply import Outlook, Supply
from sensemble.protocol.codec import Refused
from sensemble.protocol.machine import Machine
from sensemble.protocol.messages import FUSION, Announcement, Beat, Grant, Status

_MOST_NOTICES = 64


class Uplink:
    def __init__(
        self, machine: Machine[None], config: NodeConfig, clock: Callable[[], float]
    ) -> None:
        self._machine, self._config, self._liveness, self._clock = (
            machine,
            config,
            machine.liveness,
            clock,
        )
        self._contact = machine.liveness.contacts[FUSION]
        self._reporter = Reporter(config.settings)
        self._supply: Supply | None = None
        self._window_seconds = 1.0
        self._origin: float | None = None
        # Run window = source window + offset. It is not 0 only if this node learnt another time 0
        # than the fusion center keeps, as when every node restarts during a live run.
        self._offset = self._source_next = 0
        self._announcement: Announcement | None = None
        self._announced_at = -math.inf
        self._beat: Beat | None = None
        self._last_serial = 0
        self._told = Outlook()
        self._notices: list[str] = []
        self.status_due = True
        self.leaving = False

    def calibrated(self, calibration: Calibration, origin: float | None) -> None:
        self._window_seconds, self._origin = calibration.window_seconds, origin
        self._supply = Supply(self._config, calibration.window_seconds)

    def notify(self, text: str) -> None:
        if len(self._notices) < _MOST_NOTICES:
            self._notices.append(text[:2_000].encode(errors="replace").decode())
            self.status_due = True

    def announce(self, announcement: Announcement | None) -> None:
        if announcement is not self._announcement:
            self._announcement, self._announced_at = announcement, -math.inf
            self.status_due = True
            if announcement:
                self._reporter.remember(announcement)

    def on_beat(self, beat: Beat, now: float) -> None:
        restarted = beat.pulse.incarnation != self._contact.incarnation
        change = self._liveness.hear(FUSION, beat.pulse, now)
        if restarted:
            self._reporter.forget_grants()
            self._last_serial, self._announced_at = 0, -math.inf
        self._beat, self._last_serial = beat, max(self._last_serial, beat.pulse.serial)
        self.status_due |= change.answer
        if self._supply and beat.running:
            self._align(beat.origin)
            self._supply.follow(beat.decided, beat.present, now)

    def on_grant(self, grant: Grant) -> None:
        if grant.incarnation != self._contact.incarnation:
            raise Refused("stale")
        self._reporter.accept(grant)
        self._last_serial = max(self._last_serial, grant.serial)

    def to_read(self) -> int | None:
        first = self._supply.to_read(self._reporter.owed) if self._supply else None
        if first is None or self._config.sensor.recording is None:
            return first
        return max(first - self._offset, self._source_next)

    def store(self, block: Block | None) -> None:
        if block is not None:
            self._source_next = block.first + len(block.statistics)
            early = max(-block.first - self._offset, 0)
            block = Block(block.first + self._offset + early, block.statistics[early:])
        if self._supply and (block is None or len(block.statistics)):
            self._supply.store(block)

    def advance(self, now: float) -> float:
        """Send whatever is ready, and return when more will be."""
        outbox, supply = self._machine.outbox, self._supply
        if self._owes_announcement(now) and self._announcement:
            outbox.append((FUSION, self._announcement))
            self._announced_at = now
        if supply is None:
            self._send_status(Outlook(), self._reporter.holding)
            return math.inf
        supply.tidy(now)
        holding, outlook = self._reporter.holding, supply.outlook(now)
        reports = self._reporter.reports(supply, now)
        # Word of missing windows follows the status that explains it.
        if any(report.payload is None for report in reports):
            self.status_due = True
            self._send_status(outlook, holding)
        outbox.extend((FUSION, report) for report in reports)
        moved = outlook.horizon - self._told.horizon >= max(supply.lead // 2, 1)
        self.status_due |= moved or outlook.end != self._told.end
        self._send_status(outlook, self._reporter.holding)
        next_status = supply.due_at(self._told.present + max(supply.lead // 2, 1) - 1)
        return min(
            self._reporter.next_due(supply, now), next_status if next_status > now else math.inf
        )

    def _owes_announcement(self, now: float) -> bool:
        if not (self._announcement and self._beat and self._contact.up):
            return False
        unknown = self._beat.known != self._announcement.agreement.id
        return unknown and now >= self._announced_at + 2 * self._liveness.interval

    def _align(self, origin: float | None) -> None:
        if origin is not None and self._origin is not None:
            offset = round((self._origin - origin) / self._window_seconds)
            if offset != self._offset:
                self._offset, self._supply = offset, Supply(self._config, self._window_seconds)

    def _send_status(self, outlook: Outlook, holding: tuple[int, ...]) -> None:
        if not self.status_due:
            return
        self.status_due, self._told = False, outlook
        recording, shown = self._config.sensor.recording, self._beat.notices if self._beat else 0
        status = Status(
            pulse=self._liveness.pulse_for(FUSION),
            allocation=self._announcement.agreement.id if self._announcement else None,
            oldest=outlook.oldest,
            horizon=outlook.horizon,
            gaps=outlook.gaps,
            end=outlook.end,
            present=outlook.present if self._supply and self._supply.clocked else None,
            wall_time=self._clock() if recording and recording.live else None,
            last_serial=self._last_serial,
            holding=holding,
            rejected=self._machine.rejected.total(),
            notices=tuple(self._notices[shown : shown + 8]),
            notices_before=shown,
            leaving=self.leaving,
        )
        self._machine.outbox.append((FUSION, status))
