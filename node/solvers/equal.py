"""The `equal` solver: every node spends P_t/M, as a baseline for the others."""

from sensemble.allocation.demand import Demand
from sensemble.node.solvers.base import Bidder, Solution, Steps
from sensemble.node.solvers.tree import Tree, TreeSolver


class Equal(TreeSolver):
    equal_shares = True

    def solve(self, tree: Tree, bidder: Bidder, demand: Demand, share: float) -> Steps[Solution]:
        yield from ()
        tree.record(0.0, share)
        return Solution(0.0, bidder.settings.power_budget / max(bidder.nodes, tree.size), 0)


SOLVER = Equal()
