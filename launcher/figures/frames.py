"""Figure 8: what longer frames buy, when the same power is spent on fractional bits."""

from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from sensemble.launcher.figures.reality import achieved
from sensemble.launcher.figures.setups import FALSE_ALARM, FIRST, HUNDRED, Setup
from sensemble.launcher.figures.sheet import BLUE, GREEN, ORANGE, Row, Sheet, column, new_figure

_DRAWS = {FIRST: 6, HUNDRED: 2}
_LENGTHS = (8, 32, 128, 1_024, 8_192)
_SHARES = {0.01: (GREEN, "o-"), 0.5: (ORANGE, "s-")}


def frames_figure() -> Sheet:
    figure = new_figure(f"Detection against frame length, at a false-alarm target of {FALSE_ALARM}")
    panels = figure.subplots(1, len(_DRAWS), sharey=True, squeeze=False)[0]
    rows = [row for axes, setup in zip(panels, _DRAWS, strict=True) for row in _panel(axes, setup)]
    panels[0].set(ylabel="Detection probability $P_d$", ylim=(0.5, 1))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return Sheet(figure, rows)


def _panel(axes: Axes, setup: Setup) -> list[Row]:
    draws, rows = setup.draws(_DRAWS[setup]), []
    fitted = fmean(achieved(draw, "fitted")[0] for draw in draws)
    for share, (colour, look) in _SHARES.items():
        line: list[Row] = [
            {
                "nodes": setup.nodes,
                "samples": setup.samples,
                "budget": setup.budget,
                "draws": len(draws),
                "signal_share": share,
                "frame_windows": length,
                "coded": fmean(
                    achieved(draw, "coded", signal_share=share, frame_windows=length)[0]
                    for draw in draws
                ),
                "fitted": fitted,
            }
            for length in _LENGTHS
        ]
        label = f"“coded”, signal in {share:.0%} of windows"
        axes.plot(_LENGTHS, column(line, "coded"), look, color=colour, label=label)
        rows += line
    axes.axhline(fitted, color=BLUE, ls="--", label="“fitted”, on whole bits")
    axes.set(xscale="log", xlabel="Windows in a frame")
    axes.set_xticks(_LENGTHS, [f"{length:,}" for length in _LENGTHS])
    axes.xaxis.set_minor_locator(NullLocator())
    caption = setup.caption("seed", "amplitude", "half_range", "false_alarm", "snr_db")
    axes.set_title(f"{caption}; mean of {len(draws)} draws")
    return rows
