"""The `flood` solver: every node learns every node's demand, and solves the problem itself."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from sensemble.allocation.demand import Demand, SmoothDemand, StepDemand
from sensemble.allocation.optimum import optimal_powers
from sensemble.node.solvers.base import Bidder, Shape, Solution, Steps, Vector
from sensemble.node.solvers.tree import Tree, TreeSolver
from sensemble.settings import MAX_BITS


class Flood(TreeSolver):
    def solve(self, tree: Tree, bidder: Bidder, demand: Demand, share: float) -> Steps[Solution]:
        mine = [bidder.rank, *_flattened(demand)]
        width = len(mine)
        answer = yield from tree.agree(mine, Shape(width, width), _joined)
        records = sorted(tuple(answer[k : k + width]) for k in range(0, len(answer), width))
        demands = [_restored(record[1:], demand) for record in records]
        price, powers = optimal_powers(demands, share)
        tree.record(price, sum(powers))
        return Solution(price, powers[[record[0] for record in records].index(bidder.rank)], 1)


SOLVER = Flood()


def _joined(vectors: Sequence[Vector]) -> Vector:
    return list(chain(*vectors))


def _flattened(demand: Demand) -> Vector:
    if isinstance(demand, SmoothDemand):
        return [demand.slope, demand.onset]
    padding = [0.0] * (MAX_BITS + 1 - len(demand.powers))
    return [*demand.powers[1:], *padding, *demand.values[1:], *padding]


def _restored(values: Vector, like: Demand) -> Demand:
    if isinstance(like, SmoothDemand):
        return SmoothDemand(*values)
    count = sum(power > 0 for power in values[:MAX_BITS])
    worth = values[MAX_BITS : MAX_BITS + count]
    return StepDemand(np.array([0.0, *values[:count]]), np.array([0.0, *worth]))
