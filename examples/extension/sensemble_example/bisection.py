"""A solver: halve the range of prices until the group's powers just fit its share."""

import math

from sensemble.allocation.demand import Demand
from sensemble.node.solvers.base import Bidder, Solution, Steps, answer
from sensemble.node.solvers.tree import Tree, TreeSolver

PASSES = 48


class Bisection(TreeSolver):
    def solve(self, tree: Tree, bidder: Bidder, demand: Demand, share: float) -> Steps[Solution]:
        too_cheap, enough = 1e-100, 1e100
        for _ in range(PASSES):
            price = math.sqrt(too_cheap * enough)
            # Each `yield from` talks to the neighbours. Every node gets the same total.
            total = yield from tree.total(answer(demand, price))
            if total > share:
                too_cheap = price
            else:
                enough = price
                tree.record(price, total)
        return Solution(enough, answer(demand, enough), PASSES)


SOLVER = Bisection()
