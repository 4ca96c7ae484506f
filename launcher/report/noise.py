"""Each sensor's noise fit, with its held-out false-alarm rate against the target."""

import math
from dataclasses import dataclass

from scipy import special

from sensemble.launcher.report.chart import Axis, Chart, Frame, Mark
from sensemble.results import FitSummary, LawSummary, Summary
from sensemble.scoring import binomial_interval

# Real noise is never exactly chi-square. A fit is good enough within this factor of the target.
TOLERATED = 3


@dataclass(frozen=True)
class NoiseRow:
    name: str
    law: LawSummary
    fit: FitSummary
    rate: float | None
    interval: tuple[float, float] | None
    verdict: str
    alarming: bool
    gauge: Chart


def noise_rows(summary: Summary) -> list[NoiseRow]:
    """Sensors that are surely over the limit come first."""
    target = summary.settings.false_alarm
    rows = [_row(n.name, n.law, n.fit, target) for n in summary.nodes if n.law and n.fit]
    return sorted(rows, key=lambda row: not row.alarming)


def _row(name: str, law: LawSummary, fit: FitSummary, target: float) -> NoiseRow:
    axis = Axis("", 10.0 ** math.floor(math.log10(target) - 1), 1.0, log=True)
    frame = Frame(axis, Axis("", 0, 1))
    marks = [Mark("threshold", "", frame.line([target, target], [0, 1]))]
    rate, interval, verdict, alarming = None, None, "not tested", False
    if fit.held_out_windows:
        rate = fit.held_out_alarms / fit.held_out_windows
        interval = binomial_interval(fit.held_out_alarms, fit.held_out_windows)
        marks.append(Mark("interval", "", frame.line(interval, [0.5, 0.5])))
        marks.append(Mark("dot measured", "", frame.dots([rate], [0.5])))
        alarming = _surely_above(fit, TOLERATED * target)
        verdict = f"within {TOLERATED}× target"
        if interval[1] > TOLERATED * target:
            verdict = f"over {TOLERATED}× target" if alarming else "unconfirmed"
    gauge = Chart("Held-out false-alarm rate against the target", frame, marks)
    return NoiseRow(name, law, fit, rate, interval, verdict, alarming, gauge)


def _surely_above(fit: FitSummary, rate: float) -> bool:
    """One-sided at 5%, like the node's own warning, so that the page cannot contradict it."""
    alarms, windows = fit.held_out_alarms, fit.held_out_windows
    return alarms > 0 and bool(special.betainc(alarms, windows - alarms + 1, min(rate, 1)) < 0.05)
