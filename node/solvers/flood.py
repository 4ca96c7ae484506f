"""The `flood` solver: every node learns every node's demand, and solves the problem itself."""

from collections.abc import Sequence
from itertools import chain, groupby

import numpy as np

from sensemble.allocation.demand import Demand, SmoothDemand, StepDemand
from sensemble.allocation.optimum import optimal_powers
from sensemble.errors import RunError
from sensemble.node.solvers.base import Bidder, Inconsistent, Shape, Solution, Steps, Vector
from sensemble.node.solvers.tree import Tree, TreeSolver
from sensemble.protocol.codec import MAX_VALUES
from sensemble.settings import MAX_BITS

# A rank, then a slope and an onset; or then MAX_BITS powers and as many values, padded with zeros.
# A demand with more options than that takes several records.
DemandRow = tuple[float, ...]


class Flood(TreeSolver):
    def solve(self, tree: Tree, bidder: Bidder, demand: Demand, share: float) -> Steps[Solution]:
        mine = _records(bidder.rank, demand)
        width = len(mine[0])
        if bidder.nodes * len(mine) * width > MAX_VALUES:
            raise RunError(
                f'solver = "flood" cannot fit the demands of {bidder.nodes} nodes in one message; '
                'use solver = "consensus"'
            )
        answer = yield from tree.agree(_joined(mine), Shape(width, width), _joined)
        records = sorted(tuple(answer[k : k + width]) for k in range(0, len(answer), width))
        by_rank = {rank: list(own) for rank, own in groupby(records, lambda record: record[0])}
        if by_rank.get(bidder.rank) != mine:
            raise Inconsistent("its own demand came back changed")
        price, powers = optimal_powers([_restored(own) for own in by_rank.values()], share)
        tree.record(price, sum(powers))
        return Solution(price, powers[list(by_rank).index(bidder.rank)], 1)


SOLVER = Flood()


def _joined(vectors: Sequence[Vector]) -> Vector:
    return list(chain(*vectors))


def _records(rank: int, demand: Demand) -> list[DemandRow]:
    if isinstance(demand, SmoothDemand):
        return [(rank, demand.slope, demand.onset)]
    options = len(demand.powers) - 1
    padding = (0, -options % MAX_BITS if options else MAX_BITS)
    halves = [
        np.pad(each[1:], padding).reshape(-1, MAX_BITS) for each in (demand.powers, demand.values)
    ]
    return [(rank, *row) for row in np.hstack(halves).tolist()]


def _restored(records: Sequence[DemandRow]) -> Demand:
    if len(records[0]) == 3:
        return SmoothDemand(*records[0][1:])
    powers, values = (half.ravel() for half in np.hsplit(np.array(records)[:, 1:], 2))
    return StepDemand(np.append(0.0, powers[powers > 0]), np.append(0.0, values[powers > 0]))
