"""The `dual-ascent` solver: the paper's Algorithm 1, over plain Metropolis average consensus."""

import math
from collections.abc import Mapping

from sensemble.allocation.demand import Demand, SmoothDemand
from sensemble.channel import ROUNDING, Channel
from sensemble.errors import InputError, RunError
from sensemble.node.solvers.base import Bidder, Inconsistent, Solution, Steps, Vector
from sensemble.node.solvers.tree import Tree, TreeSolver
from sensemble.schemes.base import scheme_of
from sensemble.settings import DualAscent, Settings

# The iteration nears the budget from one side and never meets it. It has arrived within this share.
BUDGET_TOLERANCE = 1e-3
_ADVICE = 'Change the [dual_ascent] constants, or use solver = "search"'


class AlgorithmOne(TreeSolver):
    def check(self, settings: Settings) -> None:
        demand = scheme_of(settings).demand(None, Channel(1.0, 1.0), settings)
        if not isinstance(demand, SmoothDemand):
            raise InputError(
                'solver: "dual-ascent" needs scheme = "paper". It follows the smooth powers of '
                "(24); whole bits make the demand jump, so its iteration has no point to settle on"
            )

    def solve(self, tree: Tree, bidder: Bidder, demand: Demand, share: float) -> Steps[Solution]:
        assert isinstance(demand, SmoothDemand)
        return _ascend(tree, demand, share, bidder.settings.dual_ascent)


SOLVER = AlgorithmOne()


def _ascend(
    tree: Tree, demand: SmoothDemand, share: float, constants: DualAscent
) -> Steps[Solution]:
    degrees = yield from tree.swap([len(tree.neighbours)])
    weights = {n: 1 / (1 + max(len(tree.neighbours), degrees[n][0])) for n in tree.neighbours}
    # The mean power steers the price, so it must be far finer than κ. The two norms need not be.
    tolerances = (max(constants.tolerance / 100, 1e-13), 1e-3, 1e-3)
    price, previous = constants.initial_price, 0.0
    for k in range(1, constants.max_iterations + 1):
        power = float(demand.power(price**-0.5))
        mine = [power, (power - previous) ** 2, previous**2]
        mean, change, norm = yield from _consensus(tree, weights, mine, tolerances)
        total = tree.size * mean
        tree.record(price, total)
        if k > 1 and change <= constants.tolerance**2 * norm:
            _check_end(total, share, k)
            ceiling = total * (1 + tolerances[0] + ROUNDING)
            return Solution(price, power * min(share / ceiling, 1.0), k)
        # (a2), with ε = λ[k − 1]/(k − 1). The paper leaves the first step undefined; it is λ[0].
        price += constants.step * price / max(k - 1, 1) * (total - share)
        previous = power
        if not 0 < price < math.inf:
            raise RunError(
                f"Algorithm 1 diverged: iteration {k} drove the price to {price:.3g}, and (24) "
                f"needs a positive one. {_ADVICE}"
            )
    raise RunError(
        f"Algorithm 1 stalled: after {constants.max_iterations:,} iterations the powers still "
        f"move, and add up to {total:.6g} of a budget of {share:.6g}. {_ADVICE}"
    )


def _check_end(total: float, share: float, k: int) -> None:
    if total == 0:
        cause = f"stalled at iteration {k}: the price overshot, and all powers are zero"
    elif total > share * (1 + BUDGET_TOLERANCE):
        cause = f"ended {total / share - 1:.2%} over budget, at iteration {k}"
    elif total < share * (1 - BUDGET_TOLERANCE):
        cause = f"stalled at iteration {k}, with {1 - total / share:.2%} of the budget unspent"
    else:
        return
    raise RunError(f"Algorithm 1 {cause}. {_ADVICE}")


def _consensus(
    tree: Tree, weights: Mapping[int, float], values: Vector, tolerances: Vector
) -> Steps[Vector]:
    """The group's averages of three values that are not negative, identical at every node.

    The least and greatest values at the start of each stretch travel with the averages. After a
    diameter's worth of rounds every node has both, so all stop in the same round.
    """
    power, change, norm = values
    # Even on a barbell, Metropolis weights gain a digit in fewer than size³ rounds.
    for _ in range(100 * tree.size**3):
        extremes: Vector = power, change, norm, -power, -change, -norm
        for _ in range(2 * tree.depth):
            mine = power, change, norm, *extremes
            least: Vector = mine
            for neighbour, theirs in (yield from tree.swap(mine)).items():
                weight = weights[neighbour]
                power += weight * (theirs[0] - mine[0])
                change += weight * (theirs[1] - mine[1])
                norm += weight * (theirs[2] - mine[2])
                least = [a if a < b else b for a, b in zip(least, theirs, strict=True)]
            extremes = least[3:]
        spans = [(extremes[k], -extremes[3 + k], tolerances[k]) for k in range(3)]
        if all(high - low <= tolerance * high for low, high, tolerance in spans):
            return [(low + high) / 2 for low, high, _ in spans]
    raise Inconsistent("the averages do not settle")
