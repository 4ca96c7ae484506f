"""How the price and the total power settled, against gossip rounds."""

from collections.abc import Sequence

import numpy as np

from sensemble.launcher.report.chart import Axis, Chart, Frame, Mark, axis_from_zero
from sensemble.results import Summary

_MOST_DOTS = 40


def convergence_charts(summary: Summary) -> list[Chart]:
    """No charts without a trace, and none of a price that stays at zero."""
    trace, budget = summary.allocation.trace, summary.settings.power_budget
    if not trace:
        return []
    rounds = [step.round for step in trace]
    x = Axis("Gossip round", 0, max(*rounds, summary.allocation.rounds, 1) * 1.04, whole=True)
    powers, prices = [step.power for step in trace], [step.price for step in trace]
    frame = Frame(x, axis_from_zero("Total power asked for", [*powers, budget]))
    limit = Mark("threshold", "budget", frame.line([x.low, x.high], [budget, budget]))
    charts = [Chart("Total power", frame, [limit, *_steps(frame, rounds, powers, "power")])]
    if any(prices):
        frame = Frame(x, axis_from_zero("Price λ", prices))
        charts.append(Chart("Price", frame, _steps(frame, rounds, prices, "price")))
    return charts


def _steps(frame: Frame, rounds: Sequence[int], values: Sequence[float], label: str) -> list[Mark]:
    if len(rounds) > _MOST_DOTS:
        return [Mark("line", label, frame.line(rounds, values))]
    held = frame.line(np.repeat(rounds, 2)[1:], np.repeat(values, 2)[:-1])
    return [Mark("line", "", held), Mark("dot medium", label, frame.dots(rounds, values))]
