"""Runs a solver for `node.gossip`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sensemble.allocation.demand import UNREACHABLE, Demand
from sensemble.node.solvers import base
from sensemble.node.solvers.base import Calibrating, Exchange, Shape, Solution, Steps
from sensemble.node.solvers.tree import Tree
from sensemble.settings import Settings

PAUSE = Exchange({}, (), Shape(0))


@dataclass(frozen=True)
class Bidder:
    rank: int
    incarnation: int
    nodes: int
    start: float | None
    demand: Callable[[], Demand | None]
    learn_origin: Callable[[float | None], None]
    recorded: bool


def allocate(b: Bidder, peers: Sequence[int], settings: Settings) -> Steps[tuple[Tree, Solution]]:
    start = UNREACHABLE if b.start is None else b.start
    steps = base.solver_of(settings).agree(
        base.Bidder(
            b.rank, b.incarnation, b.nodes, peers, settings, start, b.recorded, b.demand, b""
        )
    )
    step = next(steps)
    try:
        while True:
            if isinstance(step, Calibrating):
                b.learn_origin(step.origin)
                step = steps.send({} if b.demand() else (yield PAUSE))
            else:
                step = steps.send((yield step))
    except StopIteration as stop:
        end: base.Outcome = stop.value
    return Tree(peers, None, (), *end.name, end.size, 0, end.rounds, (), end.trace), end.solution
