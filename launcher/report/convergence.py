"""How the price and the total power settled, against gossip rounds."""

from collections.abc import Callable, Sequence

import numpy as np

from sensemble.launcher.report.chart import Axis, Chart, Frame, Mark, axis_from_zero
from sensemble.results import Step, Summary

_MOST_DOTS = 40
_MOST_LINES = 24


def convergence_charts(summary: Summary) -> list[Chart]:
    """No charts without a trace, and none of a price that stays at zero."""
    trace, budget = summary.allocation.trace, summary.settings.power_budget
    if not trace:
        return []
    rounds = [step.round for step in trace]
    x = Axis("Gossip round", 0, max(*rounds, summary.allocation.rounds, 1) * 1.04, whole=True)
    # The nodes of one group end on the same step.
    traces = [node.trace for node in summary.nodes if node.trace[-1:] == trace[-1:]]
    if len(traces) > 1:
        return _drawing_together(traces, x, budget)
    powers, prices = [step.power for step in trace], [step.price for step in trace]
    frame = Frame(x, axis_from_zero("Total power asked for", [*powers, budget]))
    marks = [_budget(frame, budget), *_steps(frame, rounds, powers, "power")]
    charts = [Chart("Total power", frame, marks)]
    if any(prices):
        frame = Frame(x, axis_from_zero("Price λ", prices))
        charts.append(Chart("Price", frame, _steps(frame, rounds, prices, "price")))
    return charts


def _drawing_together(traces: Sequence[Sequence[Step]], x: Axis, budget: float) -> list[Chart]:
    """A line for each node. An estimate that is still mostly mask runs along the chart's edge."""
    shown = traces[:: -(-len(traces) // _MOST_LINES)]
    label = "each node's estimate"
    label += f" ({len(shown)} of {len(traces)} shown)" * (len(shown) < len(traces))

    def lines(frame: Frame, value: Callable[[Step], float]) -> Mark:
        paths = (frame.line([s.round for s in each], list(map(value, each))) for each in shown)
        return Mark("line faint", label, "".join(paths))

    frame = Frame(x, Axis("The group's power", -2 * budget, 4 * budget))
    marks = [_budget(frame, budget), lines(frame, lambda step: step.power)]
    charts, end = [Chart("Total power", frame, marks)], traces[0][-1]
    if end.price > 0:
        frame = Frame(x, axis_from_zero("Price λ", [end.price / 12, end.price * 12]))
        agreed = Mark("dot medium", "agreed", frame.dots([end.round], [end.price]))
        charts.append(Chart("Price", frame, [lines(frame, lambda step: step.price), agreed]))
    return charts


def _budget(frame: Frame, budget: float) -> Mark:
    return Mark("threshold", "budget", frame.line([frame.x.low, frame.x.high], [budget, budget]))


def _steps(frame: Frame, rounds: Sequence[int], values: Sequence[float], label: str) -> list[Mark]:
    if len(rounds) > _MOST_DOTS:
        return [Mark("line", label, frame.line(rounds, values))]
    held = frame.line(np.repeat(rounds, 2)[1:], np.repeat(values, 2)[:-1])
    return [Mark("line", "", held), Mark("dot medium", label, frame.dots(rounds, values))]
