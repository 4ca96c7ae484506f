"""How close the nodes' own allocation comes to the centralized one, over many draws."""

import itertools
from collections.abc import Iterator

import numpy as np

from benchmarks.growth import allocated
from benchmarks.harness import Row, network
from sensemble import InputError, allocate, build_scenario

BUDGETS = (0.01, 0.1, 1, 10, 100, 1000)


def measure() -> Iterator[Row]:
    for solver in ("consensus", "search"):
        yield from _quality(solver)


def _quality(solver: str) -> Iterator[Row]:
    errors, ratios = [], []
    for nodes, budget, seed in itertools.product((10, 20, 100), BUDGETS, range(5)):
        scenario = build_scenario(
            **network(nodes, "grid", seed, power_budget=budget, solver=solver)
        )
        paper = scenario.replace(scheme="paper")
        found = np.array([node["power"] for node in allocated(paper, _ignore)["nodes"]])
        exact = np.array([node.power for node in allocate(paper).nodes])
        errors.append(np.max(np.abs(found - exact) / np.where(exact > 0, exact, budget)))
        try:
            detection = allocated(scenario, _ignore)["predicted"]["detection"]
        except InputError:
            continue  # the budget buys no bit
        ratios.append(detection / allocate(scenario).detection)
    yield (
        f"`{solver}`: `paper` power error, {len(errors)} draws",
        f"worst {max(errors):.1g}",
        "≤ 1e-6",
    )
    measured = f"mean {np.mean(ratios):.4f}, worst {min(ratios):.4f}"
    yield (
        f"`{solver}`: `fitted` detection over the knapsack's, {len(ratios)} draws",
        measured,
        "mean ≥ 0.97",
    )


def _ignore(*_: object) -> None:
    """A tap that looks at nothing."""
