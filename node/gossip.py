"""One epoch's gossip: ordered, repeated until it arrives, and fed to the solver."""

from collections import deque
from dataclasses import dataclass, field
from typing import Generic

from sensemble.node.solvers.allocation import PAUSE
from sensemble.node.solvers.exchange import Exchange, Inbox, Steps, T
from sensemble.protocol.codec import Refused, pack_values, unpack_values
from sensemble.protocol.machine import Machine
from sensemble.protocol.messages import Epoch, Gossip

# No solver gets further ahead of a neighbour than this many messages.
_WINDOW = 4


@dataclass
class _Link:
    taken: int = 0
    arrived: dict[int, bytes] = field(default_factory=dict)  # sequences from `taken` on
    sent: int = 0
    recent: deque[tuple[float, Gossip]] = field(default_factory=lambda: deque(maxlen=_WINDOW))


class Conversation(Generic[T]):
    """Messages may arrive before the solver starts, while the node waits for other neighbours."""

    def __init__(
        self, machine: Machine[None], incarnation: int, epoch: Epoch, neighbours: list[int]
    ):
        self.epoch = epoch
        self.result: T | None = None
        self._machine, self._incarnation = machine, incarnation
        self._links = {neighbour: _Link() for neighbour in neighbours}
        self._solver: Steps[T] | None = None
        self._exchange: Exchange = PAUSE
        self._missing: set[int] = set()

    @property
    def started(self) -> bool:
        return self._solver is not None

    def start(self, solver: Steps[T], now: float) -> None:
        self._solver = solver
        self._begin(next(solver), now)

    def accept(self, sender: int, message: Gossip) -> None:
        link = self._links[sender]
        if message.sequence < link.taken or message.sequence in link.arrived:
            raise Refused("duplicate")
        if message.sequence >= link.taken + _WINDOW:
            raise Refused("malformed")
        link.arrived[message.sequence] = message.values
        if message.sequence == link.taken:
            self._missing.discard(sender)

    def received_from(self, neighbour: int) -> int:
        link = self._links[neighbour]
        return next(n for n in range(link.taken, link.taken + _WINDOW + 1) if n not in link.arrived)

    def repeat(self, neighbour: int, received: int, sent_before: float) -> None:
        """Send again what a neighbour should have had by now; a reconnection can lose messages."""
        for sent_at, message in self._links[neighbour].recent:
            if message.sequence >= received and sent_at <= sent_before:
                self._machine.outbox.append((neighbour, message))

    def run(self, now: float) -> None:
        """Step the solver for as long as it has what it waits for."""
        while self._solver and self.result is None and not self._missing:
            inbox = self._take()
            if inbox is None:
                return
            try:
                self._begin(self._solver.send(inbox), now)
            except StopIteration as end:
                self.result = end.value
            if self._exchange is PAUSE:
                return

    def _begin(self, exchange: object, now: float) -> None:
        assert isinstance(exchange, Exchange)
        self._exchange, links = exchange, self._links
        number, period = self.epoch
        message, packed = None, None
        for neighbour, values in exchange.send.items():
            link = links[neighbour]
            # Most rounds say the same to everyone, and one message is then encoded only once.
            if message is None or values is not packed or message.sequence != link.sent:
                message = Gossip(self._incarnation, number, period, link.sent, pack_values(values))
                packed = values
            link.sent += 1
            link.recent.append((now, message))
            self._machine.outbox.append((neighbour, message))
        self._missing = {n for n in exchange.expect if links[n].taken not in links[n].arrived}

    def _take(self) -> Inbox | None:
        _, expected, shape = self._exchange
        inbox = {}
        for neighbour in expected:
            link = self._links[neighbour]
            inbox[neighbour] = values = unpack_values(link.arrived[link.taken])
            if len(values) != shape.head and not shape.fits(len(values)):
                del link.arrived[link.taken]
                self._missing.add(neighbour)
                self._machine.rejected["malformed"] += 1
                return None
        for neighbour in expected:
            link = self._links[neighbour]
            del link.arrived[link.taken]
            link.taken += 1
        return inbox
