"""The `search` solver: total the powers at a batch of prices, and narrow the bracket."""

from collections.abc import Iterable, Sequence

import numpy as np

from sensemble.allocation.demand import UNREACHABLE, Demand, SmoothDemand, StepDemand
from sensemble.channel import ROUNDING
from sensemble.laws import Floats
from sensemble.node.solvers.base import Bidder, Inconsistent, Shape, Solution, Steps, Vector
from sensemble.node.solvers.leftover import settle_leftover
from sensemble.node.solvers.tree import Tree, TreeSolver, minima

_BATCH = 64
_MOST_PASSES = 32  # for steps, where the next bracket is a peer's word
# A bracket with this few steps in it is narrow enough: the leftover's auction settles them.
_FEW_STEPS = 8


class Search(TreeSolver):
    def opening(self, bidder: Bidder) -> Vector:
        demand = None if bidder.recorded else bidder.demand()
        return _bracket(demand, bidder.settings.power_budget) if demand else [0.0, 0.0]

    def solve(self, tree: Tree, bidder: Bidder, demand: Demand, share: float) -> Steps[Solution]:
        low, high = tree.least[1:]
        if bidder.recorded:
            mine = _bracket(demand, bidder.settings.power_budget)
            low, high = yield from tree.agree(mine, Shape(2), minima)
        if low == UNREACHABLE:
            return Solution(0.0, 0.0, 0)
        if isinstance(demand, SmoothDemand):
            return (yield from _water_level(tree, demand, low, high, share))
        return (yield from _step_price(tree, bidder.rank, demand, low, -high, share))


SOLVER = Search()


def _bracket(demand: Demand, budget: float) -> Vector:
    """Two values whose minima over the group enclose the answer."""
    if isinstance(demand, SmoothDemand):
        if not demand.slope:
            return [UNREACHABLE, UNREACHABLE]
        # The levels at which this node wakes, and at which it alone would spend the budget.
        return [demand.onset, (demand.onset + budget / demand.slope) * (1 + 1e-15)]
    prices = demand.steps()[0]
    return [prices[-1], -prices[0]] if len(prices) else [UNREACHABLE, UNREACHABLE]


def _water_level(
    tree: Tree, demand: SmoothDemand, low: float, high: float, share: float
) -> Steps[Solution]:
    """Total power is linear in the level wherever no node wakes, so interpolation is exact."""
    share *= 1 - ROUNDING
    passes = 0
    while True:  # whatever the totals, the bracket narrows, and eleven passes reach any double
        passes += 1
        levels = _spaced(low, high)
        mine = demand.power(levels)
        awake = levels >= demand.onset
        answer = yield from tree.agree([*mine.tolist(), *awake.tolist()], Shape(2 * _BATCH), _sums)
        totals, counts = answer[:_BATCH], answer[_BATCH:]
        above = _first(k for k in range(1, _BATCH) if totals[k] > share)
        low, high = float(levels[above - 1]), float(levels[above])
        part = (share - totals[above - 1]) / (totals[above] - totals[above - 1])
        if counts[above] == counts[above - 1] or np.nextafter(low, np.inf) >= high:
            price = (low + part * (high - low)) ** -2
            tree.record(price, share)
            power = mine[above - 1] + part * (mine[above] - mine[above - 1])
            return Solution(price, float(power), passes)
        tree.record(low**-2, totals[above - 1])


def _step_price(
    tree: Tree, rank: int, demand: StepDemand, low: float, high: float, share: float
) -> Steps[Solution]:
    """A node takes every step whose price is above the going one."""
    prices, powers = demand.steps()
    powers = np.concatenate(([0.0], powers))
    for passes in range(1, _MOST_PASSES):
        candidates = _spaced(float(np.nextafter(low, 0)), high)
        taken = np.searchsorted(-prices, -candidates)
        # With the nearest step on each side of each candidate, the bracket closes in on real steps.
        above = np.concatenate(([UNREACHABLE], prices))[taken]
        below = np.concatenate((prices, [0.0]))[taken]
        mine = np.concatenate((powers[taken], taken, above, -below)).tolist()
        answer = yield from tree.agree(mine, Shape(4 * _BATCH), _sums_then_minima)
        totals, counts = answer[:_BATCH], answer[_BATCH : 2 * _BATCH]
        fits = _first(k for k in range(_BATCH) if totals[k] <= share * (1 + ROUNDING))
        if fits == 0:
            tree.record(0.0, totals[0])
            return Solution(0.0, float(powers[-1]), passes)
        low, high = answer[2 * _BATCH + fits - 1], -answer[3 * _BATCH + fits]
        tree.record(high, totals[fits])
        if counts[fits - 1] - counts[fits] <= _FEW_STEPS or low >= high:
            held = float(powers[taken[fits]])
            power = yield from settle_leftover(tree, rank, demand, high, held, totals[fits], share)
            return Solution(high, power, passes + 1)
    raise Inconsistent("the bracket does not close")


def _first(candidates: Iterable[int]) -> int:
    for candidate in candidates:
        return candidate
    raise Inconsistent("the totals do not enclose the budget")


def _spaced(low: float, high: float) -> Floats:
    """Candidates spaced evenly in their bit patterns: near-geometric, and alike on every CPU."""
    first, last = np.array([low, high]).view(np.int64).tolist()
    patterns = [first + (last - first) * k // (_BATCH - 1) for k in range(_BATCH)]
    return np.array(patterns, np.int64).view(np.float64)


def _sums(vectors: Sequence[Vector]) -> Vector:
    return vectors[0] if len(vectors) == 1 else list(np.sum(vectors, axis=0).tolist())


def _sums_then_minima(vectors: Sequence[Vector]) -> Vector:
    if len(vectors) == 1:
        return vectors[0]
    table = np.array(vectors)
    return [*table[:, : 2 * _BATCH].sum(0).tolist(), *table[:, 2 * _BATCH :].min(0).tolist()]
