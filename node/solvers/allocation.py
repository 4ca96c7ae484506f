"""One epoch's allocation from one node's side: the census, then the chosen solver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sensemble.allocation.demand import UNREACHABLE, Demand, SmoothDemand, StepDemand
from sensemble.node.solvers.dual_ascent import dual_ascent
from sensemble.node.solvers.exchange import Exchange, Shape, Solution, Steps
from sensemble.node.solvers.flood import flood
from sensemble.node.solvers.search import opening_bracket, search
from sensemble.node.solvers.tree import Tree, census, minima
from sensemble.settings import Settings

# Yielded while the node's own sensor is still calibrating.
PAUSE = Exchange({}, (), Shape(0))


@dataclass(frozen=True)
class Bidder:
    rank: int
    incarnation: int
    nodes: int  # in the whole network
    start: float | None  # the Unix time at which its samples begin
    # Its demand once its noise is known, else None. Recordings need time 0 to find their noise.
    demand: Callable[[], Demand | None]
    learn_origin: Callable[[float | None], None]
    recorded: bool


def allocate(
    bidder: Bidder, neighbours: Sequence[int], settings: Settings
) -> Steps[tuple[Tree, Solution]]:
    searching = settings.solver == "search"
    demand = None if bidder.recorded else _with_ties_broken(bidder)
    bracket = opening_bracket(demand, settings.power_budget) if demand and searching else [0.0, 0.0]
    start = UNREACHABLE if bidder.start is None else bidder.start
    tree, least = yield from census(bidder.rank, bidder.incarnation, neighbours, [start, *bracket])
    bracket = least[1:]
    bidder.learn_origin(None if least[0] == UNREACHABLE else least[0])
    while demand is None and (demand := _with_ties_broken(bidder)) is None:
        yield PAUSE
    # A group cut off from the rest cannot know what they spend, so it keeps to its own share.
    share = settings.power_budget * (tree.size / bidder.nodes)

    if searching:
        if bidder.recorded:
            mine = opening_bracket(demand, settings.power_budget)
            bracket = yield from tree.agree(mine, Shape(2), minima)
        solution = yield from search(tree, bidder.rank, demand, bracket, share)
    elif settings.solver == "flood":
        solution = yield from flood(tree, bidder.rank, demand, share)
    elif settings.solver == "dual-ascent" and isinstance(demand, SmoothDemand):
        solution = yield from dual_ascent(tree, demand, share, settings.dual_ascent)
    else:
        solution = Solution(0.0, settings.power_budget / bidder.nodes, 0)
        tree.record(0.0, share)
    return tree, solution


def _with_ties_broken(bidder: Bidder) -> Demand | None:
    """Identical nodes would all flip at one price, so earlier ranks bid a few billionths more."""
    demand = bidder.demand()
    if isinstance(demand, StepDemand):
        return StepDemand(demand.powers, demand.values * (1 - 1e-9 * bidder.rank))
    return demand
