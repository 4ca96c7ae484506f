"""Figures 3, 4 and 5: curves of formula (12), with Monte Carlo points of the model behind it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sensemble.launcher.figures.setups import DETECTORS, FALSE_ALARM, FIRST, HUNDRED, TWENTY, Setup
from sensemble.launcher.figures.sheet import (
    BLUE,
    GREEN,
    VERMILION,
    Row,
    Sheet,
    budget_axis,
    column,
    new_figure,
)
from sensemble.randomness import generator
from sensemble.theory import AdditiveModel, Trials, additive_model, draw_trials

TRIALS = 40_000
_COLOURS = (BLUE, VERMILION, GREEN)
_SCHEMES = {
    "optimal power and weights": {},
    "equal power, optimal weights": {"solver": "equal"},
    "equal power and weights": {"solver": "equal", "combining": "equal"},
}
_BUDGETS = np.geomspace(0.1, 100, 19).tolist()
_WINDOWS = (5, 10, 20)
_LOOKS: dict[str, tuple[str, str]] = {"energy": ("-", "o"), "matched": ("--", "s")}
# A Monte Carlo point at every third budget keeps the curves visible.
_EVERY = 3


def miss_figure() -> Sheet:
    rows = _against_budget(HUNDRED)
    rows = [{**row, **_misses(row)} for row in rows]
    figure = new_figure("Miss probability against the power budget", height=4.9)
    axes = figure.subplots()
    _draw(figure, axes, rows, "scheme", "budget", "miss")
    budget_axis(axes)
    axes.set(title=HUNDRED.caption("budget"), yscale="log", ylabel="Miss probability $1 - P_d$")
    axes.set_ylim(top=1)
    return Sheet(figure, rows)


def roc_figure() -> Sheet:
    rates = np.union1d(np.geomspace(1e-5, 0.008, 12), np.arange(1, 100) / 100).round(6).tolist()
    tried = (0.02, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8)
    rows: list[Row] = []
    for detector in DETECTORS:
        for samples in _WINDOWS:
            setup = replace(FIRST, detector=detector, samples=samples)
            model, trials = additive_model(setup.scenario()), _trials(setup)
            key: Row = {"detector": detector, "window": f"N = {samples}"}
            rows += [{**key, **_point(model, r, trials if r in tried else None)} for r in rates]
    figure = new_figure("Receiver operating characteristic", height=4.9)
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], ":", color="#a9b3bd", lw=1)
    _draw(figure, axes, rows, "window", "false_alarm", "detection")
    axes.set(title=FIRST.caption("samples", "false_alarm"), xlim=(0, 1), ylim=(0, 1.02))
    axes.set(xlabel="False-alarm probability $P_{fa}$", ylabel="Detection probability $P_d$")
    return Sheet(figure, rows)


def detection_figure() -> Sheet:
    rows = _against_budget(TWENTY)
    figure = new_figure("Detection probability against the power budget", height=4.9)
    axes = figure.subplots()
    _draw(figure, axes, rows, "scheme", "budget", "detection")
    budget_axis(axes)
    axes.set(title=TWENTY.caption("budget"), ylabel="Detection probability $P_d$")
    return Sheet(figure, rows)


def _against_budget(base: Setup) -> list[Row]:
    rows: list[Row] = []
    for detector in DETECTORS:
        setup = replace(base, detector=detector)
        trials = _trials(setup)
        for scheme, keys in _SCHEMES.items():
            for place, budget in enumerate(_BUDGETS):
                model = additive_model(replace(setup, budget=budget).scenario("paper", **keys))
                point = _point(model, FALSE_ALARM, None if place % _EVERY else trials)
                rows.append({"detector": detector, "scheme": scheme, "budget": budget, **point})
    return rows


def _trials(setup: Setup) -> Trials:
    rng = generator(setup.seed, "additive model", setup.detector, setup.nodes, setup.samples)
    return draw_trials(additive_model(setup.scenario()).laws, TRIALS, rng)


def _point(model: AdditiveModel, false_alarm: float, trials: Trials | None) -> Row:
    row: Row = {"false_alarm": false_alarm, "detection": float(model.detection(false_alarm))}
    if trials is None:
        return row
    passed = model.fused(trials, False) > model.threshold(false_alarm)
    return {
        **row,
        "detection_monte_carlo": model.measured_detection(trials, false_alarm),
        "false_alarm_at_gaussian_threshold": float(passed.mean()),
    }


def _misses(row: Row) -> Row:
    return {
        key.replace("detection", "miss"): 1 - value
        for key, value in row.items()
        if key.startswith("detection") and isinstance(value, float)
    }


def _draw(figure: Figure, axes: Axes, rows: Sequence[Row], group: str, x: str, y: str) -> None:
    """Colour tells the group, and line and marker tell the detector."""
    names = list(dict.fromkeys(str(row[group]) for row in rows))
    handles = []
    for name, colour in zip(names, _COLOURS, strict=True):
        handles.append(Line2D([], [], color=colour, lw=5, label=name))
        for detector, (dashes, marker) in _LOOKS.items():
            curve = [row for row in rows if row[group] == name and row["detector"] == detector]
            axes.plot(column(curve, x), column(curve, y), dashes, color=colour, lw=1.3)
            points = [value or np.nan for value in column(curve, f"{y}_monte_carlo")]
            axes.plot(column(curve, x), points, marker, color=colour, fillstyle="none")
    for detector, (dashes, marker) in _LOOKS.items():
        line = Line2D([], [], color="black", lw=1.3, ls=dashes, marker=marker, fillstyle="none")
        line.set_label(DETECTORS[detector])
        handles.append(line)
    note = f"lines: (12); marks: {TRIALS:,} trials of its model"
    handles.append(Line2D([], [], ls="none", label=note))
    figure.legend(handles=handles, loc="outside lower center", ncols=2)
