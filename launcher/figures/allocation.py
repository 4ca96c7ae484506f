"""Figures 1 and 2: each node's channel, power and bits, distributed beside centralized."""

import textwrap

import numpy as np
from matplotlib.axes import Axes

from sensemble.allocation.central import allocate
from sensemble.launcher.figures.gossip import SOLVER_NAMES, Failed, run_protocol
from sensemble.launcher.figures.setups import Setup
from sensemble.launcher.figures.sheet import (
    BLUE,
    GREY,
    ORANGE,
    VERMILION,
    Row,
    Sheet,
    column,
    new_figure,
)

_SOLVERS: tuple[str, ...] = ("dual-ascent", "search")
_BAR = 0.26


def allocation_figure(setup: Setup) -> Sheet:
    rows = _rows(setup)
    figure = new_figure("Power and bits per node, centralized and distributed", height=6.8)
    gains, snrs, powers, bits = figure.subplots(4, sharex=True, height_ratios=(2, 2, 3.5, 3.5))
    places = np.arange(len(rows))
    gains.bar(places, column(rows, "gain"), 2 * _BAR, color="#a9b3bd")
    gains.set(title=setup.caption(), ylabel="Gain $h_i$")
    snrs.bar(places, 10 ** (np.array(column(rows, "snr_db")) / 10), 2 * _BAR, color="#a9b3bd")
    snrs.set(ylabel=r"SNR $\xi_i$")
    _compare(powers, rows, "power", setup)
    _compare(bits, rows, "capacity_bits", setup)
    sent = column(rows, "whole_bits")
    bits.hlines(sent, places - 0.45, places + 0.45, "black", label="whole bits sent", clip_on=False)
    powers.set(ylabel="Power $p_i$")
    bits.set(ylabel="Bits $L_i$, by (5)", xlabel="Node")
    bits.set_xticks(places, [str(row["node"]) for row in rows])
    for place in places[np.array(column(rows, "power_centralized")) == 0]:
        powers.text(place, 0, "asleep", ha="center", va="bottom", color=GREY, size=8)
    for axes in figure.axes:
        axes.grid(False, axis="x")
    figure.align_ylabels()
    figure.legend(*bits.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    powers.set_title(_failures(setup), loc="left", color=VERMILION)
    return Sheet(figure, rows)


def _rows(setup: Setup) -> list[Row]:
    scenario = setup.scenario()
    rows: list[Row] = []
    for rank, node in enumerate(allocate(scenario).nodes):
        row: dict[str, float | str | None] = {
            "node": node.name,
            "gain": scenario.sensors[rank].gain,
            "snr_db": scenario.sensors[rank].snr_db,
            "noise_variance": scenario.sensors[rank].noise_variance,
            "whole_bits": node.bits,
            "power_centralized": node.power,
            "capacity_bits_centralized": node.capacity_bits,
        }
        for solver in _SOLVERS:
            run = run_protocol(setup, solver)
            row[f"power_{solver}"] = None if isinstance(run, Failed) else run.powers[rank]
            row[f"capacity_bits_{solver}"] = (
                None if isinstance(run, Failed) else run.capacities[rank]
            )
        rows.append(row)
    return rows


def _compare(axes: Axes, rows: list[Row], key: str, setup: Setup) -> None:
    places = np.arange(len(rows))
    axes.bar(
        places - _BAR, column(rows, f"{key}_centralized"), _BAR, color=GREY, label="centralized"
    )
    for shift, solver, colour in zip((0, _BAR), _SOLVERS, (ORANGE, BLUE), strict=True):
        run = run_protocol(setup, solver)
        outcome = "failed" if isinstance(run, Failed) else f"{run.rounds:,} rounds"
        label = f"distributed, {SOLVER_NAMES[solver]}: {outcome}"
        axes.bar(places + shift, column(rows, f"{key}_{solver}"), _BAR, color=colour, label=label)


def _failures(setup: Setup) -> str:
    runs = (run_protocol(setup, solver) for solver in _SOLVERS)
    return "\n".join(textwrap.fill(run.reason, 95) for run in runs if isinstance(run, Failed))
