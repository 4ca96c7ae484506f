import numpy as np
import pytest
from scipy import linalg, optimize

from sensemble import allocate
from sensemble.allocation.demand import StepDemand
from sensemble.allocation.optimum import knapsack
from tests.support.network import drawn
from tests.support.oracle import general_optimum


@pytest.mark.parametrize("detector", ["energy", "matched"])
@pytest.mark.parametrize("budget", [0.01, 1.0, 1000.0])
def test_water_filling_agrees_with_a_general_solver(detector, budget):
    scenario = drawn(scheme="paper", detector=detector, power_budget=budget)
    powers = [node.power for node in allocate(scenario).nodes]
    assert powers == pytest.approx(general_optimum(scenario), abs=1e-6 * budget)


@pytest.mark.parametrize("seed", range(25))
def test_the_knapsack_agrees_with_integer_programming(seed):
    rng = np.random.default_rng(seed)
    demands = [
        StepDemand(
            *np.cumsum(rng.exponential(size=(2, options)) * (np.arange(options) > 0), axis=1)
        )
        for options in rng.integers(1, 6, size=rng.integers(1, 30))
    ]
    budget = rng.uniform(0, len(demands))
    powers, values = (
        np.concatenate([getattr(d, k) for d in demands]) for k in ("powers", "values")
    )
    one_each = linalg.block_diag(*(np.ones(len(demand.powers)) for demand in demands))
    rules = [
        optimize.LinearConstraint(one_each, 1, 1),
        optimize.LinearConstraint(powers, 0, budget),
    ]
    best = optimize.milp(-values, constraints=rules, integrality=1, options={"mip_rel_gap": 0})

    chosen = list(zip(demands, knapsack(demands, budget)[1], strict=True))
    assert sum(demand.powers[option] for demand, option in chosen) <= budget
    assert sum(demand.values[option] for demand, option in chosen) == pytest.approx(-best.fun)
