"""A node's dealings with its neighbours: which epoch it is in, and what that epoch gave it.

Any change in a link starts a new epoch, numbered one higher, and a node joins any greater epoch
that it hears of. So an epoch that finishes had a fixed set of links, agreed at both ends.
"""

import math
from dataclasses import dataclass

from sensemble.allocation.demand import Demand, demand_of
from sensemble.channel import faded_gain, whole_bits
from sensemble.decision.quantizer import edges_for
from sensemble.node.config import NodeConfig
from sensemble.node.gossip import Conversation
from sensemble.node.sensing.source import Calibration
from sensemble.node.solvers.allocation import Bidder, allocate
from sensemble.node.solvers.exchange import Solution
from sensemble.node.solvers.tree import Tree
from sensemble.protocol.codec import Refused
from sensemble.protocol.machine import Machine, Note
from sensemble.protocol.messages import (
    MAX_TRACE,
    Agreement,
    AllocationId,
    Announcement,
    Epoch,
    Gossip,
    Hello,
)

_FIRST_EPOCH = Epoch(1, 0)


@dataclass
class Senses:
    """What the node knows of its own sensor so far."""

    opened: bool = False
    start: float | None = None
    origin_known: bool = False
    origin: float | None = None
    calibration: Calibration | None = None


class Allocator:
    def __init__(
        self, machine: Machine[None], config: NodeConfig, senses: Senses, now: float
    ) -> None:
        self._machine, self._config, self._senses = machine, config, senses
        self._liveness = machine.liveness
        self._gives_up_at = math.inf if config.patience is None else now + config.patience
        self._started_at = now
        self._resting = False
        self._conversation: Conversation[tuple[Tree, Solution]]
        self.announcement: Announcement | None = None  # of the present epoch, once it has settled
        self._enter(_FIRST_EPOCH)
        self._demand()  # designs the quantizers now, so that no neighbour waits for that

    @property
    def epoch(self) -> Epoch:
        return self._conversation.epoch

    def greet(self, neighbour: int) -> None:
        received = self._conversation.received_from(neighbour)
        hello = Hello(self._liveness.pulse_for(neighbour), self.epoch, received)
        self._machine.outbox.append((neighbour, hello))

    def on_hello(self, neighbour: int, hello: Hello, now: float) -> None:
        first_contact = not self._liveness.contacts[neighbour].ever_up
        change = self._liveness.hear(neighbour, hello.pulse, now)
        expected = first_contact and not self._conversation.started
        if self._liveness.contacts[neighbour].up:
            self._join(hello.epoch, now)
        if change.lost or (change.gained and not expected):
            self.link_changed(neighbour, now)
        elif hello.epoch == self.epoch:
            self._conversation.repeat(neighbour, hello.received, now - self._liveness.interval)
        if change.answer:
            self.greet(neighbour)

    def on_gossip(self, neighbour: int, gossip: Gossip, now: float) -> None:
        contact, epoch = self._liveness.contacts[neighbour], (gossip.number, gossip.period)
        if not contact.up or gossip.incarnation != contact.incarnation or epoch < self.epoch:
            raise Refused("stale")
        if epoch != self.epoch:
            self._join(Epoch(*epoch), now)
        self._conversation.accept(neighbour, gossip)
        contact.heard_at = now

    def link_changed(self, neighbour: int, now: float) -> None:
        up = self._liveness.contacts[neighbour].up
        text = f"neighbour {self._config.neighbours[neighbour]} {'is back' if up else 'was lost'}"
        self._machine.notes.append(Note(f"{text}; starting a new epoch", warning=not up))
        self.restart(self.epoch.period, now)

    def restart(self, period: int, now: float) -> None:
        self._join(Epoch(self.epoch.number + 1, period), now)

    def rest(self, resting: bool, now: float) -> None:
        if resting != self._resting:
            self._resting = resting
            self.restart(self.epoch.period, now)

    def stop_waiting(self, now: float) -> None:
        """The network is under way, so a neighbour that stays silent is down, not just late."""
        self._gives_up_at = min(self._gives_up_at, now + self._config.settings.timeout)

    def advance(self, now: float) -> bool:
        """Return whether the epoch has just settled. Raises RunError if Algorithm 1 fails."""
        conversation = self._conversation
        if self.announcement or not (conversation.started or self._start(now)):
            return False
        try:
            conversation.run(now)
        except (ArithmeticError, LookupError, ValueError, StopIteration) as error:
            # Well-formed numbers that no honest neighbour would send.
            self._machine.rejected["inconsistent"] += 1
            self._machine.notes.append(Note(f"the gossip made no sense ({error!r})", warning=True))
            self.restart(self.epoch.period, now)
            return False
        if conversation.result and self._senses.calibration:
            self.announcement = self._announce(*conversation.result, self._senses.calibration, now)
        return self.announcement is not None

    def _join(self, epoch: Epoch, now: float) -> None:
        if epoch > self.epoch:
            self._enter(epoch)
            self.stop_waiting(now)

    def _enter(self, epoch: Epoch) -> None:
        neighbours = list(self._config.neighbours)
        self._conversation = Conversation(
            self._machine, self._liveness.incarnation, epoch, neighbours
        )
        self._gain = faded_gain(self._config.sensor, epoch.period, self._config.seed)
        self.announcement = None

    def _start(self, now: float) -> bool:
        config, contacts = self._config, self._liveness.contacts
        everyone = all(contacts[neighbour].ever_up for neighbour in config.neighbours)
        if not self._senses.opened or not (everyone or now >= self._gives_up_at):
            return False
        bidder = Bidder(
            config.rank,
            self._liveness.incarnation,
            config.nodes,
            self._senses.start,
            self._demand,
            self._learn_origin,
            recorded=config.sensor.recording is not None,
        )
        neighbours = sorted(n for n in config.neighbours if contacts[n].up)
        self._started_at = now
        self._conversation.start(allocate(bidder, neighbours, config.settings), now)
        return True

    def _learn_origin(self, origin: float | None) -> None:
        if not self._senses.origin_known:
            self._senses.origin_known, self._senses.origin = True, origin

    def _demand(self) -> Demand | None:
        if self._senses.calibration is None:
            return None
        law = None if self._resting else self._senses.calibration.law
        return demand_of(law, self._gain, self._config.sensor.channel_noise, self._config.settings)

    def _announce(
        self, tree: Tree, solution: Solution, calibration: Calibration, now: float
    ) -> Announcement:
        sensor, law = self._config.sensor, calibration.law
        power = solution.power if law else 0.0
        bits = whole_bits(power, self._gain, sensor.channel_noise)
        edges = edges_for(law, bits, self._config.settings).tolist() if law and bits else []
        name = AllocationId(self.epoch, tree.root, tree.root_incarnation)
        stride = -(-len(tree.trace) // MAX_TRACE) or 1
        return Announcement(
            incarnation=self._liveness.incarnation,
            agreement=Agreement(name, tree.size, solution.price, solution.iterations, tree.rounds),
            seconds=now - self._started_at,
            trace=tuple(tree.trace[::-stride][::-1]) if tree.parent is None else (),
            neighbours=tuple(tree.neighbours),
            position=sensor.position,
            gain=self._gain,
            channel_noise=sensor.channel_noise,
            resting=self._resting,
            power=power,
            bits=bits,
            law=(float(law.scale), float(law.dof), float(law.snr)) if law else None,
            edges=tuple(edges),
            window_seconds=calibration.window_seconds,
            origin=self._senses.origin,
            fit=calibration.fit,
        )
