"""Figure 6 and its table: what formula (12) promises, beside what whole bits achieve."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from statistics import fmean

from sensemble.allocation.central import allocate
from sensemble.launcher.figures.setups import FALSE_ALARM, FIRST, HUNDRED, TWENTY, Setup
from sensemble.launcher.figures.sheet import (
    BLUE,
    GREY,
    VERMILION,
    Row,
    Sheet,
    budget_axis,
    column,
    new_figure,
)
from sensemble.theory import additive_model, unquantized_detection

BUDGETS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
SWEEP_DRAWS = 8
_TABLE_DRAWS = {FIRST: 24, TWENTY: 12, HUNDRED: 6}
_CODED = {"signal_share": 0.01, "frame_windows": 1_024}
_COLUMNS = {
    "nodes": "{nodes}",
    "samples": "{samples}",
    "power": "{budget:g}",
    "draws": "{draws}",
    "promised": "{promised:.3f}",
    "paper": "{paper:.3f} ({paper_false_alarm:.3f})",
    "fitted": "{fitted:.3f} ({fitted_false_alarm:.3f})",
    "coded": "{coded:.3f} ({coded_false_alarm:.3f})",
    "unquantized": "{unquantized:.3f}",
}
_LINES = {
    "unquantized": ("unquantized bound", "black", ":"),
    "fitted": ("scheme “fitted”, on real bits", BLUE, "o-"),
    "promised": ("what formula (12) promises", GREY, "--"),
    "paper": ("scheme “paper”, on real bits", VERMILION, "s-"),
}


def promised(setup: Setup) -> float:
    return float(additive_model(setup.scenario()).detection(FALSE_ALARM))


@cache
def achieved(setup: Setup, scheme: str, **keys: float) -> tuple[float, float]:
    """The exact detection and false-alarm probabilities of the centralized allocation."""
    allocation = allocate(setup.scenario(scheme, **keys))
    return allocation.detection, allocation.false_alarm


@cache
def _bound(setup: Setup) -> float:
    return unquantized_detection(setup.scenario())


def reality_figure() -> Sheet:
    rows = [_means(replace(FIRST, budget=budget), SWEEP_DRAWS) for budget in BUDGETS]
    figure = new_figure("Promise against reality", height=4.2)
    axes = figure.subplots()
    for key, (label, colour, look) in _LINES.items():
        axes.plot(BUDGETS, column(rows, key), look, color=colour, label=label, clip_on=False)
        if f"{key}_least" in rows[0]:
            least, most = column(rows, f"{key}_least"), column(rows, f"{key}_most")
            axes.fill_between(BUDGETS, least, most, color=colour, alpha=0.11, lw=0)
    axes.axhline(FALSE_ALARM, color=GREY, lw=0.7)
    axes.text(
        BUDGETS[-1], FALSE_ALARM + 0.012, "false-alarm target", ha="right", color=GREY, size=8.5
    )
    budget_axis(axes)
    axes.set(ylabel="Detection probability $P_d$", ylim=(0, 1))
    draws = f"mean and range of {SWEEP_DRAWS} draws"
    axes.set_title(f"{FIRST.caption('budget', 'seed', 'amplitude')}; {draws}")
    figure.legend(loc="outside lower center", ncols=2)
    return Sheet(figure, rows)


def reality_table() -> list[Row]:
    return [_means(setup, draws, coded=_CODED) for setup, draws in _TABLE_DRAWS.items()]


def table_lines(rows: Sequence[Row]) -> list[str]:
    cells = [
        list(_COLUMNS),
        *([form.format_map(row) for form in _COLUMNS.values()] for row in rows),
    ]
    widths = [max(map(len, texts)) for texts in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, texts, widths)).rstrip() for texts in cells]
    return [
        f"Mean detection (and false alarms), at a false-alarm target of {FALSE_ALARM}.",
        '"promised" is the paper\'s formula; "coded" has signal in {signal_share:.0%} of windows, '
        "and frames of {frame_windows:,}:".format_map(_CODED),
        *lines,
    ]


def _means(setup: Setup, count: int, **more: dict[str, float]) -> Row:
    """Of `paper`, `fitted`, and any more schemes, each with its keys."""
    draws = setup.draws(count)
    row = {"nodes": setup.nodes, "samples": setup.samples, "budget": setup.budget, "draws": count}
    row["promised"] = fmean(map(promised, draws))
    for scheme, keys in {"paper": {}, "fitted": {}, **more}.items():
        points = (achieved(draw, scheme, **keys) for draw in draws)
        detections, false_alarms = zip(*points, strict=True)
        row[scheme], row[f"{scheme}_false_alarm"] = fmean(detections), fmean(false_alarms)
        row[f"{scheme}_least"], row[f"{scheme}_most"] = min(detections), max(detections)
    # The bound spends no power, so one budget stands for all.
    row["unquantized"] = fmean(_bound(replace(draw, budget=1.0)) for draw in draws)
    return row
