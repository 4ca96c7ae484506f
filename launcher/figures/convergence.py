"""Figure 7: each solver's distance from the optimum, against gossip rounds."""

from collections.abc import Sequence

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

_LOOKS = ((ORANGE, "o"), (BLUE, "s"), (GREEN, "D"), (GREY, "^"))
# An error of zero has no place on a logarithmic axis.
_FLOOR = 1e-16


def convergence_figure(setups: Sequence[Setup]) -> Sheet:
    figure = new_figure("Distance from the optimal powers, on a ring of ten nodes")
    panels = figure.subplots(1, len(setups), sharex=True, sharey=True, squeeze=False)[0]
    rows: list[Row] = []
    for axes, setup in zip(panels, setups, strict=True):
        for solver, look in zip(SOLVER_NAMES, _LOOKS, strict=True):
            steps = _errors(setup, solver)
            _draw(axes, steps, SOLVER_NAMES[solver], *look)
            rows += steps
        axes.set(xscale="log", yscale="log", xlabel="Gossip rounds", ylim=(_FLOOR / 10, 1e6))
        axes.set_yticks(10.0 ** np.arange(-16, 5, 4))
        axes.set_title(setup.caption("nodes", "half_range", "false_alarm", "amplitude"))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    panels[0].set_xlim(left=10)
    panels[0].set_ylabel(r"Error $\Vert p - p^\circ\Vert\ /\ \Vert p^\circ\Vert$")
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
    held = {
        rounds: np.array([demand.power(price**-0.5) for demand in smooth])
        for rounds, price in run.prices[:-1]
    }
    held[run.rounds] = np.array(run.powers)
    size = np.linalg.norm(model.powers)
    return [
        {**key, "rounds": rounds, "error": float(np.linalg.norm(powers - model.powers) / size)}
        for rounds, powers in held.items()
    ]


def _draw(axes: Axes, steps: Sequence[Row], name: str, colour: str, marker: str) -> None:
    rounds, errors = column(steps, "rounds"), np.maximum(column(steps, "error"), _FLOOR)
    if "failure" in steps[-1]:
        axes.text(
            0.98, 0.95, f"{name} failed", transform=axes.transAxes, ha="right", color=VERMILION
        )
        return
    axes.plot(rounds, errors, ".-", color=colour, markersize=3.5, lw=1.1)
    axes.plot(rounds[-1], errors[-1], marker, color=colour)
    # A solver with many steps ends at the right edge, so its label goes below and to the left.
    offset, side = ((4, -16), "right") if rounds[-1] > 500 else ((7, -3), "left")
    label = f"{name}, {rounds[-1]:,} rounds" + ", exact" * bool(errors[-1] == _FLOOR)
    axes.annotate(
        label, (rounds[-1], errors[-1]), offset, textcoords="offset points", ha=side, size=8
    )
