"""Figure 7: each solver's distance from the optimum, and the nodes' prices drawing together."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from sensemble.allocation.demand import SmoothDemand
from sensemble.channel import channel_of
from sensemble.launcher.figures.gossip import SOLVER_NAMES, Failed, run_protocol
from sensemble.launcher.figures.setups import Setup
from sensemble.launcher.figures.sheet import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    VERMILION,
    Row,
    Sheet,
    column,
    new_figure,
)
from sensemble.schemes.base import scheme_of
from sensemble.theory import additive_model

_LOOKS = ((ORANGE, "o"), (VERMILION, "v"), (BLUE, "s"), (GREEN, "D"), (GREY, "^"))
# An error of zero has no place on a logarithmic axis.
_FLOOR = 1e-16


def convergence_figure(setups: Sequence[Setup]) -> Sheet:
    figure = new_figure("Reaching the optimal powers, on a ring of ten nodes", height=7.4)
    above, below = figure.subplots(
        2, len(setups), sharex="row", sharey="row", squeeze=False, height_ratios=(3, 2)
    )
    rows: list[Row] = []
    for axes, prices, setup in zip(above, below, setups, strict=True):
        for solver, look in zip(SOLVER_NAMES, _LOOKS, strict=True):
            steps = _errors(setup, solver)
            _draw(axes, steps, SOLVER_NAMES[solver], *look)
            _draw_estimates(prices, steps, SOLVER_NAMES[solver], look[0])
            rows += steps
        axes.set(xscale="log", yscale="log", xlabel="Gossip rounds", ylim=(_FLOOR / 10, 1e6))
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), handlelength=1)
        axes.set_yticks(10.0 ** np.arange(-16, 5, 4))
        axes.set_title(setup.caption("nodes", "half_range", "false_alarm", "amplitude"))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    above[0].set_xlim(left=10)
    above[0].set_ylabel(r"Error $\Vert p - p^\circ\Vert\ /\ \Vert p^\circ\Vert$")
    below[0].set_ylabel(r"Price $\lambda_i\ /\ \lambda$")
    return Sheet(figure, rows)


def _errors(setup: Setup, solver: str) -> list[Row]:
    """On the way, the powers are (24) at the price so far. At the end they are the nodes' own."""
    run = run_protocol(setup, solver)
    key: Row = {"samples": setup.samples, "budget": setup.budget, "solver": solver}
    if isinstance(run, Failed):
        return [{**key, "rounds": None, "error": None, "failure": run.reason}]
    scenario = setup.scenario()
    model = additive_model(scenario)
    demands = [
        scheme_of(scenario.settings).demand(law, channel_of(sensor), scenario.settings)
        for law, sensor in zip(model.laws, scenario.sensors, strict=True)
    ]
    smooth = [demand for demand in demands if isinstance(demand, SmoothDemand)]
    size = np.linalg.norm(model.powers)
    rows: list[Row] = []
    for rounds, prices in run.prices.items():
        powers = np.array(run.powers)
        if rounds < run.rounds:
            powers = np.array([d.power(p**-0.5) for d, p in zip(smooth, cycle(prices))])
        own = {f"price_n{k}": price for k, price in enumerate(prices) if len(prices) > 1}
        error = float(np.linalg.norm(powers - model.powers) / size)
        rows.append({**key, "rounds": rounds, "error": error, **own})
    return rows


def _draw_estimates(axes: Axes, steps: Sequence[Row], name: str, colour: str) -> None:
    for key in (key for key in steps[-1] if key.startswith("price_")):
        prices = np.array(column(steps, key))
        axes.plot(column(steps, "rounds"), prices / prices[-1], color=colour, lw=0.8, alpha=0.6)
        axes.set(yscale="log", xlabel="Gossip rounds", ylim=(1 / 30, 30))
        axes.set_title(f"{name}: each node's own estimate")


def _draw(axes: Axes, steps: Sequence[Row], name: str, colour: str, marker: str) -> None:
    rounds, errors = column(steps, "rounds"), np.maximum(column(steps, "error"), _FLOOR)
    if "failure" in steps[-1]:
        axes.text(
            0.98, 0.95, f"{name} failed", transform=axes.transAxes, ha="right", color=VERMILION
        )
        return
    axes.plot(rounds, errors, ".-", color=colour, markersize=3.5, lw=1.1)
    label = f"{name}, {rounds[-1]:,} rounds" + ", exact" * bool(errors[-1] == _FLOOR)
    axes.plot(rounds[-1], errors[-1], marker, color=colour, label=label)
