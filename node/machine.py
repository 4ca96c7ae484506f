"""A sensor node's state machine. Its states and transitions are in `states`."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from sensemble.allocation.demand import Demand
from sensemble.errors import RunError
from sensemble.node.allocator import Allocator
from sensemble.node.config import NodeConfig
from sensemble.node.conversation import Conversation, Inconsistent, Settled
from sensemble.node.sensing.requests import Answer, Exhausted, Opened, Request
from sensemble.node.sensing.simulated import simulated_calibration
from sensemble.node.sensing.source import Calibration, Condition, StatisticBlock
from sensemble.node.source_link import SourceLink
from sensemble.node.states import SourceState, State, Trigger, after
from sensemble.node.uplink import Uplink
from sensemble.protocol.codec import Refused
from sensemble.protocol.liveness import Contact, Liveness
from sensemble.protocol.machine import Machine, Note
from sensemble.protocol.messages import (
    FUSION,
    Announcement,
    Epoch,
    Failure,
    FusionHeartbeat,
    Gossip,
    Grant,
    Message,
    NeighbourHeartbeat,
)

# A fault that comes and goes is mentioned at most this many times in this many seconds.
_MOST_REPEATS, _REPEAT_SECONDS = 10, 3_600.0
# No neighbour is this many epochs ahead, and joining it could leave no greater number to go on to.
_FURTHEST_EPOCH = 2**40


class NodeMachine(Machine[None]):
    """Besides messages, it puts one request at a time to its source: see `next_request`."""

    def __init__(
        self, config: NodeConfig, incarnation: int, now: float, wall_clock: Callable[[], float]
    ) -> None:
        timeout = config.settings.timeout
        super().__init__(Liveness(incarnation, config.neighbours, timeout, now, config.nodes))
        # The fusion center may pause to work out a threshold, and nothing here hangs on it.
        self.liveness.contacts[FUSION] = Contact(3 * timeout)
        self.config = config
        self.state = State.WAITING
        self.announcement: Announcement | None = None  # its allocation, while it is settled
        self.failure: str | None = None
        self._conversation = Conversation(config, incarnation, Epoch(1, 0))
        self._source = SourceLink(config.settings.lasting)
        self._uplink = Uplink(config, wall_clock)
        self._resting = self._may_read = self._sensor_changed = self._said_reading = False
        self._warnings: Counter[str] = Counter()
        self._heartbeat_at = self._tick_at = self._started_at = self._warnings_since = now
        self._gives_up_at = math.inf if config.patience is None else now + config.patience
        self._stops_at = math.inf
        if config.settings.lasting and config.patience is None:
            self._stop_waiting(now)
        if config.sensor.recording is None:
            self.sensed(Opened(None))
            if self._source.state is SourceState.OPEN:
                self._source.learn_origin(None)
            self.sensed(simulated_calibration(config.sensor, config.settings))
            self._demand()  # designs the quantizers now, so that no neighbour waits for that

    def handle(self, sender: int, message: Message, now: float) -> None:
        match message:
            case Gossip() if sender in self.config.neighbours:
                self._on_gossip(sender, message, now)
            case NeighbourHeartbeat() if sender in self.config.neighbours:
                self._on_neighbour_heartbeat(sender, message, now)
            case FusionHeartbeat() if sender == FUSION:
                self._on_fusion_heartbeat(message, now)
            case Grant() if sender == FUSION:
                self._uplink.on_grant(message)
            case _:
                raise Refused("misdirected")

    def advance(self, now: float) -> None:
        if now >= self._tick_at:
            self._tick(now)
        if self._sensor_changed:
            self._sensor_changed = False
            self._restart(now)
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
        if self._source.asking or self.stopped:
            return None
        first = self._uplink.to_read() if self._may_read else None
        self._may_read = False
        return self._source.request(first)

    def sensed(self, answer: Answer) -> None:
        source, name = self._source, self.config.sensor.name
        before = source.calibration, source.origin
        source.take(answer)
        if isinstance(answer, StatisticBlock):
            self._uplink.store(answer)
        elif isinstance(answer, Exhausted) and not self.config.settings.lasting:
            self._uplink.store(None)
        elif isinstance(answer, Exhausted) and source.calibration:
            self._uplink.source_is(source.calibration, source.origin, "silent")
        elif isinstance(answer, Calibration | Condition) and source.calibration:
            self._uplink.source_is(source.calibration, source.origin, source.health)
            if before[0] and before != (source.calibration, source.origin):
                self._sensor_changed = True
                self._announce(None)
        if isinstance(answer, Opened | Condition) and answer.reading and not self._said_reading:
            self._said_reading = True
            self.notes.append(
                Note(f"{name} reads {answer.reading}", node=name, reading=answer.reading)
            )

    def warn(self, text: str) -> None:
        """A warning from the source, for this node's user and the fusion center's."""
        self._warnings[text] += 1
        if self._warnings[text] <= _MOST_REPEATS:
            self.notes.append(Note(text, warning=True))
            self._uplink.notify(text)

    def reconfigure(self, config: NodeConfig, now: float) -> None:
        """Take up a changed deployment. Raises RunError if that takes a restart."""
        if changed := self.config.needing_restart(config):
            raise RunError(f"the update changes {', '.join(changed)}; the node must restart")
        config = replace(config, patience=self.config.patience, secret=self.config.secret)
        if config != self.config:
            for rank in self.config.neighbours.keys() - config.neighbours.keys():
                self.liveness.remove(rank)
            for rank in config.neighbours.keys() - self.config.neighbours.keys():
                self.liveness.add(rank)
            self.config = config
            self.notes.append(Note(f"took up an update: the network has {config.nodes} nodes"))
            self._restart(now)
            # A new neighbour may not have started yet. When it does, that is one more epoch.
            self._gives_up_at = self._heartbeat_at = self._tick_at = now

    def _on_gossip(self, neighbour: int, gossip: Gossip, now: float) -> None:
        contact, epoch = self.liveness.contacts[neighbour], (gossip.number, gossip.period)
        mine = self._conversation.epoch
        if not contact.up or gossip.incarnation != contact.incarnation or epoch < mine:
            raise Refused("stale")
        if epoch != mine:
            self._check_epoch(gossip.number)
            self._join(Epoch(*epoch), now)
        self._conversation.accept(neighbour, gossip)
        self.liveness.touch(neighbour, now)

    def _on_neighbour_heartbeat(
        self, neighbour: int, heartbeat: NeighbourHeartbeat, now: float
    ) -> None:
        self._check_epoch(heartbeat.epoch.number)
        contact = self.liveness.contacts[neighbour]
        expected = not contact.ever_up and self.state is State.WAITING
        change = self.liveness.hear(neighbour, heartbeat.proof, now)
        if contact.up:
            self._join(heartbeat.epoch, now)
        if change.lost or (change.gained and not expected):
            self._link_changed(neighbour, now)
        elif heartbeat.epoch == self._conversation.epoch:
            sent_before = now - self.liveness.interval
            self.outbox += self._conversation.repeat(neighbour, heartbeat.received, sent_before)
        if change.answer:
            self._greet(neighbour)
        self._tick_at = min(self._tick_at, now + self.config.settings.timeout)

    def _check_epoch(self, number: int) -> None:
        if number > self._conversation.epoch.number + _FURTHEST_EPOCH:
            raise Refused("malformed")

    def _on_fusion_heartbeat(self, heartbeat: FusionHeartbeat, now: float) -> None:
        self._uplink.check(heartbeat)
        change = self.liveness.hear(FUSION, heartbeat.proof, now)
        self._uplink.on_heartbeat(heartbeat, change.answer, now)
        self._source.recalibrate(heartbeat.recalibrate)
        if heartbeat.running:
            self._stop_waiting(now)
        if heartbeat.resting != self._resting:
            self._resting = heartbeat.resting
            self._restart(now)
        # `known` shows that the heartbeat is about this allocation, and is not a late one.
        known = self.announcement and heartbeat.known == self.announcement.agreement.id
        if known and heartbeat.period != self._conversation.epoch.period:
            self._join(Epoch(self._conversation.epoch.number + 1, heartbeat.period), now)
        self.stopped |= heartbeat.finished

    def _tick(self, now: float) -> None:
        for peer in self.liveness.expire(now):
            if peer != FUSION:
                self._link_changed(peer, now)
        if now >= self._heartbeat_at:
            self._heartbeat_at = now + self.liveness.interval
            self._uplink.owe_status()
            for neighbour in self.config.neighbours:
                self._greet(neighbour)
            self._stop_if_due(now)
            if now > self._warnings_since + _REPEAT_SECONDS:
                self._warnings, self._warnings_since = Counter(), now
        self._tick_at = min(self._heartbeat_at, self.liveness.next_expiry())

    def _greet(self, neighbour: int) -> None:
        epoch, received = self._conversation.epoch, self._conversation.received_from(neighbour)
        self.outbox.append(
            (neighbour, NeighbourHeartbeat(self.liveness.proof_for(neighbour), epoch, received))
        )

    def _tell_fusion(self, now: float) -> None:
        messages = self._uplink.advance(
            self.liveness.contacts[FUSION].up,
            self.liveness.proof_for(FUSION),
            self.rejected.total(),
            now,
        )
        self.outbox += [(FUSION, message) for message in messages]

    def _stop_if_due(self, now: float) -> None:
        timeout = self.config.settings.timeout
        if self.state is State.FAILED and self.failure:
            self.outbox.append((FUSION, Failure(self.failure)))
            self._stops_at = min(self._stops_at, now + 2 * timeout)
        elif self.config.settings.lasting and self._source.state is SourceState.ENDED:
            # Only a supervisor can give it samples again. The network goes on meanwhile.
            self.failure = "its samples have ended, and a lasting network has no end"
            self._stops_at = min(self._stops_at, now + timeout * (not self._uplink.delivered))
        self.stopped |= now >= self._stops_at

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
            self.state = after(self.state, Trigger.NEW_EPOCH)
            self._conversation = Conversation(self.config, self.liveness.incarnation, epoch)
            self._announce(None)
            self._stop_waiting(now)

    def _stop_waiting(self, now: float) -> None:
        """The network is under way, so a neighbour that stays silent is down, not just late."""
        self._gives_up_at = min(self._gives_up_at, now + self.config.settings.timeout)

    def _begin_gossip(self, now: float) -> None:
        contacts, neighbours = self.liveness.contacts, self.config.neighbours
        everyone = all(contacts[neighbour].ever_up for neighbour in neighbours)
        if self._source.state is not SourceState.OPENING and (everyone or now >= self._gives_up_at):
            self.state, self._started_at = after(self.state, Trigger.READY), now
            linked = [n for n in neighbours if contacts[n].up]
            self.outbox += self._conversation.start(linked, self._source.start, self._demand, now)

    def _gossip(self, now: float) -> None:
        conversation = self._conversation
        try:
            self.outbox += conversation.run(now)
        except Inconsistent as error:
            self.rejected["inconsistent"] += 1
            self.notes.append(Note(f"the gossip made no sense ({error})", warning=True))
            self._restart(now)
        except RunError as error:
            self.state = after(self.state, Trigger.SOLVER_FAILED)
            self.failure = str(error)
            self.outbox.append((FUSION, Failure(self.failure)))
        else:
            if self._source.state is SourceState.OPEN and conversation.origin_known:
                self._source.learn_origin(conversation.origin)
            if conversation.settled and self.state is State.ALLOCATING:
                self._settle(conversation.settled, now)

    def _allocator(self) -> Allocator | None:
        calibration, period = self._source.calibration, self._conversation.epoch.period
        return Allocator(self.config, calibration, period, self._resting) if calibration else None

    def _demand(self) -> Demand | None:
        allocator = self._allocator()
        return allocator.demand() if allocator else None

    def _settle(self, settled: Settled, now: float) -> None:
        # A run that may end would take a network with no samples at all for one that has ended.
        nobody = self._source.state is SourceState.LEARNING and self._conversation.origin is None
        if nobody and not self.config.settings.lasting:
            self.state = after(self.state, Trigger.SOLVED)
        elif allocator := self._allocator():
            self.state, group = after(self.state, Trigger.SOLVED), settled.agreement
            seconds = now - self._started_at
            mine = allocator.announcement(
                settled, self.liveness.incarnation, seconds, self._source.origin
            )
            self._announce(mine)
            self.notes.append(
                Note(
                    f"agreed on price {group.price:.6g} with {group.size} of {self.config.nodes} "
                    f"nodes in {group.rounds} rounds: power {mine.power:.4g}, bits {mine.bits}"
                )
            )

    def _announce(self, announcement: Announcement | None) -> None:
        self.announcement = announcement
        self._uplink.announce(announcement)
