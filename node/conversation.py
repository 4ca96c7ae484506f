"""One epoch's gossip: ordered, repeated until it arrives, and fed to the solver."""

import hashlib
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from sensemble.allocation.demand import UNREACHABLE, Demand
from sensemble.node.config import NodeConfig
from sensemble.node.solvers.base import (
    Bidder,
    Calibrating,
    Exchange,
    Inbox,
    Inconsistent,
    Outcome,
    Shape,
    Steps,
    solver_of,
)
from sensemble.protocol.codec import Refused, pack_values, unpack_values
from sensemble.protocol.messages import MAX_TRACE, Agreement, AllocationId, Epoch, Gossip, Message

__all__ = ["Conversation", "Inconsistent", "Settled"]

# No solver gets further ahead of a neighbour than this many messages.
_WINDOW = 4
_NOTHING = Exchange({}, (), Shape(0))

Sends = list[tuple[int, Message]]


@dataclass(frozen=True)
class Settled:
    """What an epoch gave this node, whichever solver ran."""

    agreement: Agreement
    power: float
    neighbours: tuple[int, ...]
    trace: tuple[tuple[int, float, float], ...]


@dataclass
class _Link:
    taken: int = 0
    arrived: dict[int, bytes] = field(default_factory=dict)  # sequences from `taken` on
    sent: int = 0
    recent: deque[tuple[float, Gossip]] = field(default_factory=lambda: deque(maxlen=_WINDOW))


class Conversation:
    """Messages may arrive before the solver starts, while the node waits for other neighbours."""

    def __init__(self, config: NodeConfig, incarnation: int, epoch: Epoch) -> None:
        self.epoch = epoch
        self.started = self.origin_known = False
        self.origin: float | None = None
        self.settled: Settled | None = None
        self._config, self._incarnation = config, incarnation
        self._links = {neighbour: _Link() for neighbour in config.neighbours}
        self._neighbours: tuple[int, ...] = ()
        self._solver: Steps[Outcome] | None = None
        self._exchange = _NOTHING
        self._missing: set[int] = set()

    def start(
        self,
        neighbours: Iterable[int],
        start: float | None,
        demand: Callable[[], Demand | None],
        now: float,
    ) -> Sends:
        """Begin with the neighbours that are up. `demand` gives None until the noise is known."""
        config, self._neighbours = self._config, tuple(sorted(neighbours))
        sensor = config.sensor
        own = sensor.name, sensor.gain, sensor.channel_noise, sensor.snr_db, sensor.noise_variance
        bidder = Bidder(
            config.rank,
            self._incarnation,
            config.nodes,
            self._neighbours,
            config.settings,
            UNREACHABLE if start is None else start,
            sensor.recording is not None,
            demand,
            hashlib.sha256(repr((own, self.epoch.period)).encode()).digest(),
        )
        self.started, self._solver = True, solver_of(config.settings).agree(bidder)
        sends: Sends = []
        self._begin(next(self._solver), now, sends)
        return sends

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

    def repeat(self, neighbour: int, received: int, sent_before: float) -> Sends:
        """What a neighbour should have had by now; a reconnection can lose messages."""
        return [
            (neighbour, message)
            for sent_at, message in self._links[neighbour].recent
            if message.sequence >= received and sent_at <= sent_before
        ]

    def run(self, now: float) -> Sends:
        """Step the solver for as long as it has what it waits for. May raise Inconsistent."""
        sends: Sends = []
        while self._solver and not self._missing:
            calibrating = self._exchange is _NOTHING
            try:
                self._begin(self._solver.send(self._take()), now, sends)
            except StopIteration as end:
                self._solver, self.settled = None, self._settle(end.value)
            except (ArithmeticError, LookupError, ValueError) as error:
                raise Inconsistent(repr(error)) from error
            if calibrating and self._exchange is _NOTHING:
                break
        return sends

    def _begin(self, step: Exchange | Calibrating, now: float, sends: Sends) -> None:
        if isinstance(step, Calibrating):
            self.origin_known, self.origin, self._exchange = True, step.origin, _NOTHING
            return
        self._exchange, links = step, self._links
        number, period = self.epoch
        message, packed = None, None
        for neighbour, values in step.send.items():
            link = links[neighbour]
            # Most rounds say the same to everyone, and one message is then encoded only once.
            if message is None or values is not packed or message.sequence != link.sent:
                message = Gossip(self._incarnation, number, period, link.sent, pack_values(values))
                packed = values
            link.sent += 1
            link.recent.append((now, message))
            sends.append((neighbour, message))
        self._missing = {n for n in step.expect if links[n].taken not in links[n].arrived}

    def _take(self) -> Inbox:
        _, expected, shape = self._exchange
        inbox = {}
        for neighbour in expected:
            link = self._links[neighbour]
            inbox[neighbour] = values = unpack_values(link.arrived.pop(link.taken))
            link.taken += 1
            if len(values) != shape.head and not shape.fits(len(values)):
                raise Inconsistent(f"a neighbour sent {len(values)} values, not {shape.head}")
        return inbox

    def _settle(self, outcome: Outcome) -> Settled:
        solution, name = outcome.solution, AllocationId(self.epoch, *outcome.name)
        agreement = Agreement(
            name, outcome.size, solution.price, solution.iterations, outcome.rounds
        )
        stride = -(-len(outcome.trace) // MAX_TRACE) or 1
        trace = tuple(outcome.trace[::-stride][::-1])
        return Settled(agreement, solution.power, self._neighbours, trace)
