"""The centralized solution of each scheme: water-filling, and the exact knapsack."""

from collections.abc import Sequence

import numpy as np

from sensemble.allocation.demand import Demand, SmoothDemand, StepDemand
from sensemble.channel import ROUNDING
from sensemble.laws import Floats


def optimal_powers(demands: Sequence[Demand], budget: float) -> tuple[float, list[float]]:
    """The price, and every node's power."""
    smooth = [demand for demand in demands if isinstance(demand, SmoothDemand)]
    if smooth:
        return water_filling(smooth, budget)
    stepped = [demand for demand in demands if isinstance(demand, StepDemand)]
    price, bits = knapsack(stepped, budget)
    return price, [float(demand.powers[b]) for demand, b in zip(stepped, bits, strict=True)]


def water_filling(demands: Sequence[SmoothDemand], budget: float) -> tuple[float, list[float]]:
    """Solve (P2): raise the water level until the powers of (24) add up to the budget."""
    slopes = np.array([demand.slope for demand in demands])
    onsets = np.array([demand.onset for demand in demands])
    if not slopes.any():
        return 0.0, [0.0] * len(demands)
    # Depths count from the first onset, which can dwarf the budget by twenty decades.
    depths = onsets - onsets.min()
    order = np.argsort(depths)[: np.count_nonzero(slopes)]
    depth = np.min((budget + np.cumsum(slopes[order] * depths[order])) / np.cumsum(slopes[order]))
    powers = slopes * np.maximum(depth - depths, 0)
    powers *= budget * (1 - ROUNDING) / powers.sum()
    return float((onsets.min() + depth) ** -2), powers.tolist()


def knapsack(demands: Sequence[StepDemand], budget: float) -> tuple[float, list[int]]:
    """Pick one option of each demand, for the most value within the budget.

    Returns the price at which the demand first fits, and the options. Each demand's first option
    must be free. The dynamic programme keeps only undominated partial choices that could still
    beat the greedy one by the Lagrangian bound at that price.
    """
    budget *= 1 + ROUNDING
    price, greedy = _greedy(demands, budget)
    surpluses = [demand.values - price * demand.powers for demand in demands]
    bound = sum(surplus.max() for surplus in surpluses) + price * budget
    allowance = bound - greedy + 1e-12 * abs(bound)

    power, value, loss = np.zeros(1), np.zeros(1), np.zeros(1)
    history = []
    for demand, surplus in zip(demands, surpluses, strict=True):
        power = np.add.outer(power, demand.powers).ravel()
        value = np.add.outer(value, demand.values).ravel()
        loss = np.add.outer(loss, surplus.max() - surplus).ravel()
        kept = np.flatnonzero((power <= budget) & (loss <= allowance))
        kept = kept[_undominated(power[kept], value[kept])]
        power, value, loss = power[kept], value[kept], loss[kept]
        history.append(kept)

    state, choices = int(value.argmax()), []
    for demand, kept in zip(reversed(demands), reversed(history), strict=True):
        state, option = divmod(int(kept[state]), len(demand.powers))
        choices.append(option)
    return price, choices[::-1]


def _undominated(power: Floats, value: Floats) -> np.ndarray[tuple[int, ...], np.dtype[np.intp]]:
    order = np.lexsort((-value, power))
    best = np.maximum.accumulate(value[order])
    return order[np.concatenate(([True], best[1:] > best[:-1]))]


def _greedy(demands: Sequence[StepDemand], budget: float) -> tuple[float, float]:
    """Take steps from the highest price down: the first price that does not fit, and the value."""
    steps = [
        (float(price), owner, float(power))
        for owner, demand in enumerate(demands)
        for price, power in zip(*demand.steps(), strict=True)
    ]
    taken, stuck, spent = [0.0] * len(demands), set(), 0.0
    critical, value = 0.0, sum(float(demand.values[0]) for demand in demands)
    for price, owner, power in sorted(steps, key=lambda step: -step[0]):
        rise = power - taken[owner]
        if owner in stuck or spent + rise > budget:
            critical = max(critical, price)
            stuck.add(owner)
        else:
            taken[owner], spent, value = power, spent + rise, value + price * rise
    return critical, value
