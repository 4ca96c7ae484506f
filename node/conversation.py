"""One epoch's gossip: ordered, repeated until it arrives, and fed to the solver."""

import hashlib
import math
import struct
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass, field
from itertools import groupby

import numpy as np

from sensemble.allocation.demand import UNREACHABLE, Demand
from sensemble.node.config import NodeConfig
from sensemble.node.solvers.base import (
    Bidder,
    Calibrating,
    Exchange,
    Inbox,
    Inconsistent,
    Outcome,
    Step,
    Steps,
    solver_of,
)
from sensemble.protocol.codec import Refused, all_finite, pack_values, unpack_values
from sensemble.protocol.messages import (
    MAX_TRACE,
    NEVER,
    Agreement,
    AllocationId,
    Epoch,
    Gossip,
    Message,
)
from sensemble.settings import MAX_NODES

__all__ = ["Conversation", "Inconsistent", "Settled"]

# No solver gets further ahead of a neighbour than this many messages.
_WINDOW = 4
# One wrong number can leave live nodes waiting for each other. They give up after this long, or
# after the second figure where another node may still be reading its recording for noise.
_STALL_SECONDS, _RECORDED_STALL_SECONDS = 60.0, 900.0

Sends = list[tuple[int, Message]]


@dataclass(frozen=True)
class Settled:
    """What an epoch gave this node, whichever solver ran."""

    agreement: Agreement
    power: float
    neighbours: tuple[int, ...]
    trace: tuple[tuple[int, float, float], ...]


@dataclass(slots=True)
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
        self._linked: dict[int, _Link] = {}  # those that were up at the start
        self._solver: Steps[Outcome] | None = None
        self._step: Step = b""
        self._missing: set[int] = set()
        self._stepped_at = 0.0
        stall = _RECORDED_STALL_SECONDS if config.sensor.recording else _STALL_SECONDS
        # Later epochs wait longer, so that a network that is merely slow gets there in the end.
        self._patience = max(stall, 30 * config.settings.timeout) * min(max(epoch.number, 1), 8)

    def start(
        self,
        neighbours: Iterable[int],
        start: float | None,
        demand: Callable[[], Demand | None],
        now: float,
    ) -> Sends:
        """Begin with the neighbours that are up. `demand` gives None until the noise is known."""
        config, self._linked = self._config, {n: self._links[n] for n in sorted(neighbours)}
        bidder = Bidder(
            config.rank,
            self._incarnation,
            config.nodes,
            tuple(self._linked),
            config.settings,
            UNREACHABLE if start is None else start,
            config.sensor.recording is not None,
            demand,
            *self._secrets(),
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
        if self._solver is None:
            if any(link.arrived for link in self._linked.values()):
                raise Inconsistent("a neighbour went on after the end")
        elif not self._missing:
            return self._advance(self._solver, now)
        elif self.origin_known and now > self._stepped_at + self._patience:
            raise Inconsistent(f"nothing came for {self._patience:g} s")
        return []

    # An overflow is caught in what the solver sends or concludes; numpy need not print it.
    @np.errstate(all="ignore")
    def _advance(self, solver: Steps[Outcome], now: float) -> Sends:
        sends: Sends = []
        while not self._missing:
            last = self._step
            try:
                self._begin(solver.send(self._take(last)), now, sends)
            except StopIteration as end:
                self._solver, self.settled = None, self._settle(end.value)
                break
            except (ArithmeticError, LookupError, ValueError, struct.error) as error:
                raise Inconsistent(repr(error)) from error
            if type(last) is Calibrating and type(self._step) is Calibrating:
                break
        return sends

    def _begin(self, step: Step, now: float, sends: Sends) -> None:
        self._step, self._stepped_at = step, now
        if isinstance(step, bytes):
            self._say(step, self._linked, now, sends)
            self._missing = {
                n for n, link in self._linked.items() if link.taken not in link.arrived
            }
        elif isinstance(step, Calibrating):
            self.origin_known, self.origin = True, step.origin
        else:
            # Most rounds say the same to everyone, and one message is then encoded only once.
            for _, run in groupby(step.send, lambda n: id(step.send[n])):
                links = {n: self._linked[n] for n in run}
                self._say(pack_values(step.send[next(iter(links))]), links, now, sends)
            links = self._linked
            self._missing = {n for n in step.expect if links[n].taken not in links[n].arrived}

    def _say(self, values: bytes, links: dict[int, _Link], now: float, sends: Sends) -> None:
        if not all_finite(values):
            raise Inconsistent("a value overflowed")
        message = None
        for neighbour, link in links.items():
            if message is None or message.sequence != link.sent:
                message = Gossip(self._incarnation, *self.epoch, link.sent, values)
            link.sent += 1
            link.recent.append((now, message))
            sends.append((neighbour, message))

    def _take(self, step: Step) -> list[bytes] | Inbox:
        if isinstance(step, bytes):
            rows = []
            for link in self._linked.values():
                rows.append(row := link.arrived.pop(link.taken))
                link.taken += 1
                if len(row) != len(step):
                    raise Inconsistent(f"a neighbour sent {len(row) // 8} values out of turn")
            return rows
        inbox = {}
        if isinstance(step, Exchange):
            for neighbour in step.expect:
                link = self._linked[neighbour]
                inbox[neighbour] = values = unpack_values(link.arrived.pop(link.taken))
                link.taken += 1
                if not step.shape.fits(len(values)):
                    raise Inconsistent(f"a neighbour sent {len(values)} values out of turn")
        return inbox

    def _secrets(self) -> tuple[bytes, bytes]:
        """Seeds from what only this node knows. Parameters can be guessed, but a key cannot."""
        sensor, key = self._config.sensor, self._config.secret
        own = sensor.name, sensor.gain, sensor.channel_noise, sensor.snr_db, sensor.noise_variance
        once = own, self.epoch, key and (key, self._incarnation)
        return hashlib.sha256(repr(own).encode()).digest(), hashlib.sha256(
            repr(once).encode()
        ).digest()

    def _settle(self, outcome: Outcome) -> Settled:
        """The fusion center would refuse an announcement that is out of range, time after time."""
        price, power, iterations = astuple(outcome.solution)
        (rank, incarnation), budget = outcome.name, self._config.settings.power_budget
        if not (
            0 <= price < math.inf
            and 0 <= power <= budget * (1 + 1e-9)
            and 0 <= rank < MAX_NODES
            and 0 < outcome.size <= MAX_NODES
            and all(0 <= count <= NEVER for count in (incarnation, iterations, outcome.rounds))
            and all(0 <= r <= NEVER and math.isfinite(p + w) for r, p, w in outcome.trace)
        ):
            raise Inconsistent(f"it ended on price {price:.6g} and power {power:.6g}")
        name = AllocationId(self.epoch, rank, incarnation)
        agreement = Agreement(name, outcome.size, float(price), iterations, outcome.rounds)
        stride = -(-len(outcome.trace) // MAX_TRACE) or 1
        trace = tuple(outcome.trace[::-stride][::-1])
        return Settled(agreement, float(power), tuple(self._linked), trace)
