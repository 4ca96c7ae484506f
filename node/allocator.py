"""One epoch of a node's allocation: its gossip, and the announcement that comes of it."""

from collections import Counter
from collections.abc import Sequence

from sensemble.allocation.demand import Demand, demand_of
from sensemble.channel import faded_gain, whole_bits
from sensemble.decision.quantizer import edges_for
from sensemble.node.config import NodeConfig
from sensemble.node.gossip import Conversation
from sensemble.node.sensing.source import Calibration
from sensemble.node.solvers.allocation import Bidder, allocate
from sensemble.node.solvers.exchange import Solution
from sensemble.node.solvers.tree import Tree
from sensemble.protocol.messages import (
    MAX_TRACE,
    Agreement,
    AllocationId,
    Announcement,
    Epoch,
    Gossip,
    Message,
)


class Allocator:
    """Its methods return the messages to send."""

    def __init__(self, config: NodeConfig, incarnation: int, epoch: Epoch, resting: bool) -> None:
        self.epoch = epoch
        self.origin_known = False
        self.origin: float | None = None  # the group's earliest start
        self.outbox: list[tuple[int, Message]] = []
        self.rejected: Counter[str] = Counter()
        self._config, self._incarnation, self._resting = config, incarnation, resting
        self._gain = faded_gain(config.sensor, epoch.period, config.seed)
        self._calibration: Calibration | None = None
        self._started_at = 0.0
        self._conversation: Conversation[tuple[Tree, Solution]] = Conversation(
            self,  # type: ignore[arg-type]
            incarnation,
            epoch,
            list(config.neighbours),
        )

    def received_from(self, neighbour: int) -> int:
        return self._conversation.received_from(neighbour)

    def accept(self, neighbour: int, gossip: Gossip) -> None:
        self._conversation.accept(neighbour, gossip)

    def repeat(self, neighbour: int, received: int, before: float) -> list[tuple[int, Message]]:
        self._conversation.repeat(neighbour, received, before)
        return self._sent()

    def start(
        self,
        neighbours: Sequence[int],
        start: float | None,
        calibration: Calibration | None,
        now: float,
    ) -> list[tuple[int, Message]]:
        config = self._config
        self._calibration, self._started_at = calibration, now
        bidder = Bidder(
            config.rank,
            self._incarnation,
            config.nodes,
            start,
            lambda: self.demand(self._calibration) if self._calibration else None,
            self._learn_origin,
            recorded=config.sensor.recording is not None,
        )
        self._conversation.start(allocate(bidder, neighbours, config.settings), now)
        return self._sent()

    def run(self, calibration: Calibration | None, now: float) -> list[tuple[int, Message]]:
        """Gossip as far as it can. Raises RunError if Algorithm 1 fails."""
        self._calibration = calibration
        self._conversation.run(now)
        return self._sent()

    def demand(self, calibration: Calibration) -> Demand:
        law = None if self._resting else calibration.law
        return demand_of(law, self._gain, self._config.sensor.channel_noise, self._config.settings)

    def announcement(self, origin: float | None, now: float) -> Announcement | None:
        """None until the gossip has ended."""
        if self._conversation.result is None or self._calibration is None:
            return None
        (tree, solution), calibration = self._conversation.result, self._calibration
        sensor, law = self._config.sensor, calibration.law
        power = solution.power if law else 0.0
        bits = whole_bits(power, self._gain, sensor.channel_noise)
        edges = edges_for(law, bits, self._config.settings).tolist() if law and bits else []
        name = AllocationId(self.epoch, tree.root, tree.root_incarnation)
        stride = -(-len(tree.trace) // MAX_TRACE) or 1
        return Announcement(
            incarnation=self._incarnation,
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
            origin=origin,
            fit=calibration.fit,
        )

    def _learn_origin(self, origin: float | None) -> None:
        self.origin_known, self.origin = True, origin

    def _sent(self) -> list[tuple[int, Message]]:
        sent, self.outbox = self.outbox, []
        return sent
