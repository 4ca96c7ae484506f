"""A sensor node's state machine. Its states and transitions are in `states`."""

import math
from collections.abc import Callable

from sensemble.allocation.demand import Demand
from sensemble.errors import RunError
from sensemble.node.allocator import Allocator
from sensemble.node.config import NodeConfig
from sensemble.node.conversation import Conversation, Inconsistent, Settled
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
from sensemble.node.states import Event, SourceState, State, after
from sensemble.node.uplink import Uplink
from sensemble.protocol.codec import Refused
from sensemble.protocol.liveness import Contact, Liveness
from sensemble.protocol.machine import Machine, Note
from sensemble.protocol.messages import (
    FUSION,
    Announcement,
    Beat,
    Epoch,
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
        timeout = config.settings.timeout
        super().__init__(Liveness(incarnation, config.neighbours, timeout, now))
        # The fusion center may pause to work out a threshold, and nothing here hangs on it.
        self.liveness.contacts[FUSION] = Contact(3 * timeout)
        self.config = config
        self.state, self.source_state = State.WAITING, SourceState.OPENING
        self.announcement: Announcement | None = None  # its allocation, while it is settled
        self.failure: str | None = None
        self._conversation = Conversation(config, incarnation, Epoch(1, 0))
        self._uplink = Uplink(config, wall_clock)
        self._start: float | None = None
        self._origin: float | None = None
        self._calibration: Calibration | None = None
        self._resting = self._asking = self._may_read = False
        self._heartbeat_at = self._tick_at = self._started_at = self._failed_at = now
        self._gives_up_at = math.inf if config.patience is None else now + config.patience
        if recording := config.sensor.recording:
            self._overdue_at = now + recording.calibrate_seconds + _PIPE_START_SECONDS
        else:
            self.sensed(Opened(None))
            self._learn_origin(None)
            self.sensed(simulated_calibration(config.sensor, config.settings))
            # This designs the quantizers now, so that no neighbour waits for that.
            self._demand()

    def handle(self, sender: int, message: Message, now: float) -> None:
        match message:
            case Gossip() if sender in self.config.neighbours:
                self._on_gossip(sender, message, now)
            case Hello() if sender in self.config.neighbours:
                self._on_hello(sender, message, now)
            case Beat() if sender == FUSION:
                self._on_beat(message, now)
            case Grant() if sender == FUSION:
                self._uplink.on_grant(message)
            case _:
                raise Refused("misdirected")

    def advance(self, now: float) -> None:
        if now >= self._tick_at:
            self._tick(now)
        if self.state is State.WAITING:
            self._begin_gossip(now)
        if self.state is State.ALLOCATING or self.state is State.SETTLED:
            self._gossip(now)
        if now >= self._uplink.due_at:
            self._may_read = True
            self._tell_fusion(now)
        self.deadline = min(self._tick_at, self._uplink.due_at)

    def next_request(self) -> Request | None:
        """What to ask of the source. The driver passes the answer to `sensed` when it has it."""
        request: Request | None = None
        if self._asking or self.stopped:
            return None
        if self.source_state is SourceState.OPENING:
            request = Open()
        elif self.source_state is SourceState.CALIBRATING:
            request = Calibrate(self._origin)
        elif self._may_read:
            self._may_read, first = False, self._uplink.to_read()
            request = None if first is None else Read(first)
        self._asking = request is not None
        return request

    def sensed(self, answer: Answer) -> None:
        self._asking = False
        match answer:
            case Opened(start):
                self.source_state, self._start = after(self.source_state, Event.OPENED), start
            case Calibration():
                self.source_state = after(self.source_state, Event.CALIBRATED)
                self._calibration = answer
                self._uplink.calibrated(answer, self._origin)
            case Exhausted():
                self.source_state = after(self.source_state, Event.EXHAUSTED)
                self._uplink.store(None)
            case _:
                self._uplink.store(answer)

    def warn(self, text: str) -> None:
        """A warning from the source, for this node's user and the fusion center's."""
        self.notes.append(Note(text, warning=True))
        self._uplink.notify(text)

    def _on_gossip(self, neighbour: int, gossip: Gossip, now: float) -> None:
        contact, epoch = self.liveness.contacts[neighbour], (gossip.number, gossip.period)
        mine = self._conversation.epoch
        if not contact.up or gossip.incarnation != contact.incarnation or epoch < mine:
            raise Refused("stale")
        if epoch != mine:
            self._join(Epoch(*epoch), now)
        self._conversation.accept(neighbour, gossip)
        self.liveness.touch(neighbour, now)

    def _on_hello(self, neighbour: int, hello: Hello, now: float) -> None:
        contact = self.liveness.contacts[neighbour]
        expected = not contact.ever_up and self.state is State.WAITING
        change = self.liveness.hear(neighbour, hello.pulse, now)
        if contact.up:
            self._join(hello.epoch, now)
        if change.lost or (change.gained and not expected):
            self._link_changed(neighbour, now)
        elif hello.epoch == self._conversation.epoch:
            sent_before = now - self.liveness.interval
            self.outbox += self._conversation.repeat(neighbour, hello.received, sent_before)
        if change.answer:
            self._greet(neighbour)
        self._tick_at = min(self._tick_at, now + self.config.settings.timeout)

    def _on_beat(self, beat: Beat, now: float) -> None:
        change = self.liveness.hear(FUSION, beat.pulse, now)
        self._uplink.on_beat(beat, change.answer, now)
        if beat.running:
            self._stop_waiting(now)
        if beat.resting != self._resting:
            self._resting = beat.resting
            self._restart(now)
        # `known` shows that the beat is about this allocation, and is not a late one.
        known = self.announcement and beat.known == self.announcement.agreement.id
        if known and beat.period != self._conversation.epoch.period:
            self._join(Epoch(self._conversation.epoch.number + 1, beat.period), now)
        self.stopped |= beat.finished

    def _tick(self, now: float) -> None:
        for peer in self.liveness.expire(now):
            if peer != FUSION:
                self._link_changed(peer, now)
        if now >= self._heartbeat_at:
            self._heartbeat_at = now + self.liveness.interval
            self._uplink.owe_status()
            for neighbour in self.config.neighbours:
                self._greet(neighbour)
            self._mention_silence(now)
            if self.failure:
                self.outbox.append((FUSION, Failure(self.failure)))
                self.stopped |= now > self._failed_at + 2 * self.config.settings.timeout
        self._tick_at = min(self._heartbeat_at, self.liveness.next_expiry())

    def _greet(self, neighbour: int) -> None:
        epoch, received = self._conversation.epoch, self._conversation.received_from(neighbour)
        self.outbox.append((neighbour, Hello(self.liveness.pulse_for(neighbour), epoch, received)))

    def _tell_fusion(self, now: float) -> None:
        messages = self._uplink.advance(
            self.liveness.contacts[FUSION].up,
            self.liveness.pulse_for(FUSION),
            self.rejected.total(),
            now,
        )
        self.outbox += [(FUSION, message) for message in messages]

    def _mention_silence(self, now: float) -> None:
        recording = self.config.sensor.recording
        opening = self.source_state is SourceState.OPENING
        if recording and recording.live and opening and now >= self._overdue_at:
            self._overdue_at = math.inf
            pipe = "standard input" if recording.path == "-" else recording.path
            self.warn(f"too few samples have come from {pipe} to calibrate on; the network waits")

    def _link_changed(self, neighbour: int, now: float) -> None:
        up = self.liveness.contacts[neighbour].up
        text = f"neighbour {self.config.neighbours[neighbour]} {'is back' if up else 'was lost'}"
        self.notes.append(Note(f"{text}; starting a new epoch", warning=not up))
        self._restart(now)

    def _restart(self, now: float) -> None:
        number, period = self._conversation.epoch
        self._join(Epoch(number + 1, period), now)

    def _join(self, epoch: Epoch, now: float) -> None:
        if epoch > self._conversation.epoch:
            self.state = after(self.state, Event.NEW_EPOCH)
            self._conversation = Conversation(self.config, self.liveness.incarnation, epoch)
            self._announce(None)
            self._stop_waiting(now)

    def _stop_waiting(self, now: float) -> None:
        """The network is under way, so a neighbour that stays silent is down, not just late."""
        self._gives_up_at = min(self._gives_up_at, now + self.config.settings.timeout)

    def _begin_gossip(self, now: float) -> None:
        contacts, neighbours = self.liveness.contacts, self.config.neighbours
        everyone = all(contacts[neighbour].ever_up for neighbour in neighbours)
        if self.source_state is not SourceState.OPENING and (everyone or now >= self._gives_up_at):
            self.state, self._started_at = after(self.state, Event.READY), now
            linked = [n for n in neighbours if contacts[n].up]
            self.outbox += self._conversation.start(linked, self._start, self._demand, now)

    def _gossip(self, now: float) -> None:
        conversation = self._conversation
        try:
            self.outbox += conversation.run(now)
        except Inconsistent as error:
            self.rejected["inconsistent"] += 1
            self.notes.append(Note(f"the gossip made no sense ({error})", warning=True))
            self._restart(now)
        except RunError as error:
            self.state = after(self.state, Event.SOLVER_FAILED)
            self.failure, self._failed_at = str(error), now
            self.outbox.append((FUSION, Failure(self.failure)))
        else:
            if self.source_state is SourceState.OPEN and conversation.origin_known:
                self._learn_origin(conversation.origin)
            if conversation.settled and self.state is State.ALLOCATING:
                self._settle(conversation.settled, now)

    def _allocator(self) -> Allocator | None:
        period = self._conversation.epoch.period
        return self._calibration and Allocator(
            self.config, self._calibration, period, self._resting
        )

    def _demand(self) -> Demand | None:
        allocator = self._allocator()
        return allocator.demand() if allocator else None

    def _settle(self, settled: Settled, now: float) -> None:
        if allocator := self._allocator():
            self.state, group = after(self.state, Event.SOLVED), settled.agreement
            seconds = now - self._started_at
            mine = allocator.announcement(settled, self.liveness.incarnation, seconds, self._origin)
            self._announce(mine)
            self.notes.append(
                Note(
                    f"agreed on price {group.price:.6g} with {group.size} of {self.config.nodes} "
                    f"nodes in {group.rounds} rounds: power {mine.power:.4g}, bits {mine.bits}"
                )
            )

    def _learn_origin(self, origin: float | None) -> None:
        self.source_state, self._origin = after(self.source_state, Event.ORIGIN_KNOWN), origin

    def _announce(self, announcement: Announcement | None) -> None:
        self.announcement = announcement
        self._uplink.announce(announcement)
