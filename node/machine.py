"""A sensor node's state machine.

    waiting ──every neighbour has answered──▶ allocating ──the solver ends──▶ settled
                                                  ▲                             │
                                                  └─ a link, fade or rest changes┘

It serves the fusion center's grants in every state, and stops when told that the run is over.
"""

import math
from collections.abc import Callable

from sensemble.errors import RunError
from sensemble.node.allocator import Allocator, Senses
from sensemble.node.config import NodeConfig
from sensemble.node.sensing.requests import (
    Answer,
    Calibrate,
    Exhausted,
    Open,
    Opened,
    Read,
    Request,
)
from sensemble.node.sensing.simulated import simulated_calibration
from sensemble.node.sensing.source import Calibration
from sensemble.node.uplink import Uplink
from sensemble.protocol.codec import Refused
from sensemble.protocol.liveness import Contact, Liveness
from sensemble.protocol.machine import Machine, Note
from sensemble.protocol.messages import (
    FUSION,
    Announcement,
    Beat,
    Failure,
    Gossip,
    Grant,
    Hello,
    Message,
)

# A live source needs this long, beyond its calibration, to load its filters and time its pipe.
_PIPE_START_SECONDS = 6.0


class NodeMachine(Machine[None]):
    """Besides messages, it puts one request at a time to its source: see `next_request`."""

    def __init__(
        self, config: NodeConfig, incarnation: int, now: float, wall_clock: Callable[[], float]
    ) -> None:
        self.config = config
        self.failure: str | None = None
        timeout = config.settings.timeout
        super().__init__(Liveness(incarnation, config.neighbours, timeout, now))
        # The fusion center may pause to work out a threshold, and nothing here hangs on it.
        self.liveness.contacts[FUSION] = Contact(3 * timeout)
        self._senses = Senses()
        self._uplink = Uplink(self, config, wall_clock)
        self._asking = self._may_read = False
        self._news = True  # whether the uplink has anything to act on
        self._heartbeat_at = self._tick_at = self._uplink_at = now
        self._failed_at = 0.0
        if recording := config.sensor.recording:
            self._overdue_at = now + recording.calibrate_seconds + _PIPE_START_SECONDS
        else:
            self.sensed(Opened(None))
            self.sensed(simulated_calibration(config.sensor, config.settings))
        self._allocator = Allocator(self, config, self._senses, now)

    @property
    def announcement(self) -> Announcement | None:
        """Its allocation, while it is settled."""
        return self._allocator.announcement

    def handle(self, sender: int, message: Message, now: float) -> None:
        match message:
            case Gossip() if sender in self.config.neighbours:
                self._allocator.on_gossip(sender, message, now)
            case Hello() if sender in self.config.neighbours:
                self._allocator.on_hello(sender, message, now)
                self._tick_at = min(self._tick_at, now + self.config.settings.timeout)
            case Beat() if sender == FUSION:
                self._on_beat(message, now)
            case Grant() if sender == FUSION:
                self._uplink.on_grant(message)
                self._news = True
            case _:
                raise Refused("misdirected")

    def next_request(self) -> Request | None:
        """What to ask of the source. The driver passes the answer to `sensed` when it has it."""
        senses = self._senses
        request: Request | None = None
        if self._asking or self.stopped:
            return None
        if not senses.opened:
            request = Open()
        elif senses.calibration is None:
            request = Calibrate(senses.origin) if senses.origin_known else None
        elif self._may_read:
            self._may_read, first = False, self._uplink.to_read()
            request = None if first is None else Read(first)
        self._asking = request is not None
        return request

    def sensed(self, answer: Answer) -> None:
        self._asking, self._news = False, True
        match answer:
            case Opened(start):
                self._senses.opened, self._senses.start = True, start
            case Calibration():
                self._senses.calibration = answer
                self._uplink.calibrated(answer, self._senses.origin)
            case Exhausted():
                self._uplink.store(None)
            case _:
                self._uplink.store(answer)

    def warn(self, text: str) -> None:
        """A warning from the source, for this node's user and the fusion center's."""
        self.notes.append(Note(text, warning=True))
        self._uplink.notify(text)
        self._news = True

    def advance(self, now: float) -> None:
        if now >= self._tick_at:
            self._tick(now)
        if self.failure is None:
            self._allocate(now)
        self._uplink.announce(self.announcement)
        if self._news or self._uplink.status_due or now >= self._uplink_at:
            self._news, self._may_read, self._uplink_at = False, True, self._uplink.advance(now)
        self.deadline = min(self._tick_at, self._uplink_at)

    def _tick(self, now: float) -> None:
        for peer in self.liveness.expire(now):
            if peer != FUSION:
                self._allocator.link_changed(peer, now)
        if now >= self._heartbeat_at:
            self._heartbeat_at = now + self.liveness.interval
            self._uplink.status_due = True
            for neighbour in self.config.neighbours:
                self._allocator.greet(neighbour)
            self._mention_silence(now)
            if self.failure:
                self.outbox.append((FUSION, Failure(self.failure)))
                self.stopped |= now > self._failed_at + 2 * self.config.settings.timeout
        self._tick_at = min(self._heartbeat_at, self.liveness.next_expiry())

    def _mention_silence(self, now: float) -> None:
        recording = self.config.sensor.recording
        if recording and recording.live and not self._senses.opened and now >= self._overdue_at:
            self._overdue_at = math.inf
            pipe = "standard input" if recording.path == "-" else recording.path
            self.warn(f"too few samples have come from {pipe} to calibrate on; the network waits")

    def _allocate(self, now: float) -> None:
        try:
            settled = self._allocator.advance(now)
        except RunError as error:
            self.failure, self._failed_at = str(error), now
            self.outbox.append((FUSION, Failure(self.failure)))
            return
        if settled and (mine := self.announcement):
            group = mine.agreement
            self.notes.append(
                Note(
                    f"agreed on price {group.price:.6g} with {group.size} of {self.config.nodes} "
                    f"nodes in {group.rounds} rounds: power {mine.power:.4g}, bits {mine.bits}"
                )
            )

    def _on_beat(self, beat: Beat, now: float) -> None:
        self._uplink.on_beat(beat, now)
        self._news = True
        if beat.running:
            self._allocator.stop_waiting(now)
        self._allocator.rest(beat.resting, now)
        # `known` shows that the beat is about this allocation, and is not a late one.
        mine = self.announcement
        if (
            mine
            and beat.known == mine.agreement.id
            and beat.period != mine.agreement.id.epoch.period
        ):
            self._allocator.restart(beat.period, now)
        if beat.finished:
            self.stopped = self._uplink.leaving = self._uplink.status_due = True
