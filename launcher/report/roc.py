"""The ROC of the last epoch, rebuilt from the stored quantizers, and the run's points on it."""

import math
from dataclasses import dataclass

import numpy as np

from sensemble import registry
from sensemble.decision.fused import Term, fused_law
from sensemble.launcher.report.chart import Axis, Chart, Frame, Mark
from sensemble.laws import Floats, cell_masses
from sensemble.results import MeanRates, NodeSummary, Summary

# Far finer than a screen, and far quicker than what a threshold needs.
_ATOMS, _GRID = 2**14, 2**15
_MOST_DOTS = 70
# A smaller target would sit on the edge of a linear axis.
_LEAST_LINEAR_TARGET = 0.03


@dataclass(frozen=True)
class Comparison:
    name: str
    predicted: float | None
    measured: float | None
    interval: tuple[float, float] | None


def roc_points(summary: Summary) -> tuple[Floats, Floats]:
    """The false-alarm and detection probabilities of every threshold, from (0, 0) to (1, 1)."""
    terms = [
        Term(node.weight * np.array(node.levels), _masses(node, summary))
        for node in summary.nodes
        if node.bits
    ]
    tails = fused_law(terms, _ATOMS, _GRID).tails[:, ::-1]
    points = np.clip(np.concatenate((tails, np.ones((2, 1))), axis=1), 0, 1)
    false_alarm, detection = np.maximum.accumulate(points, axis=1)
    return false_alarm, detection


def _masses(node: NodeSummary, summary: Summary) -> Floats:
    """The first release stored none, so there they follow from the law."""
    if node.masses or node.law is None:
        return np.array(node.masses)
    law = registry.find("detector", summary.settings.detector).law(*node.law.values())
    return np.stack([cell_masses(law, np.array(node.edges), h) for h in (False, True)])


def whole_run(summary: Summary) -> MeanRates | None:
    """The prediction over all windows, if other epochs or missing reports make it differ."""
    last, mean = summary.predicted, summary.predicted.all_epochs
    if mean is None:
        return None
    pairs = (last.false_alarm, mean.false_alarm), (last.detection, mean.detection)
    return None if all(math.isclose(a or 0, b or 0, rel_tol=1e-4) for a, b in pairs) else mean


def comparisons(summary: Summary) -> list[Comparison]:
    predicted, seen = whole_run(summary) or summary.predicted, summary.measured
    return [
        Comparison(
            "False alarm", predicted.false_alarm, seen.false_alarm, seen.false_alarm_interval
        ),
        Comparison("Detection", predicted.detection, seen.detection, seen.detection_interval),
    ]


def roc_chart(summary: Summary) -> Chart | None:
    """None unless both rates are predicted."""
    target, predicted = summary.settings.false_alarm, summary.predicted
    if predicted.false_alarm is None or predicted.detection is None:
        return None
    frame = Frame(_false_alarm_axis(target), Axis("Detection probability", 0.0, 1.0))
    chance = np.geomspace(frame.x.low, 1, 80) if frame.x.log else np.array([0.0, 1.0])
    marks = [
        Mark("guide", "guessing", frame.line(chance, chance)),
        Mark("threshold", "target", frame.line([target, target], [0, 1])),
        *_curve(frame, *roc_points(summary)),
        Mark("dot big", "predicted", frame.dots([predicted.false_alarm], [predicted.detection])),
    ]
    if mean := whole_run(summary):
        point = frame.dots([mean.false_alarm or 0], [mean.detection or 0])
        marks.append(Mark("dot big mean", "predicted, whole run", point))
    return Chart("Receiver operating characteristic", frame, marks + _measured(frame, summary))


def _false_alarm_axis(target: float) -> Axis:
    if target >= _LEAST_LINEAR_TARGET:
        return Axis("False-alarm probability", 0.0, 1.0)
    return Axis("False-alarm probability", 10.0 ** math.floor(math.log10(target) - 1), 1.0, True)


def _curve(frame: Frame, false_alarm: Floats, detection: Floats) -> list[Mark]:
    """A staircase, since no coin is tossed to reach the line between two thresholds."""
    travelled = np.floor(4 * (frame.x.place(false_alarm) + frame.y.place(detection)))
    moves = np.flatnonzero(np.diff(travelled))
    kept = np.unique(np.concatenate(([0, len(travelled) - 1], moves, moves + 1)))
    xs, ys = false_alarm[kept], detection[kept]
    stairs = frame.line(np.repeat(xs, 2)[1:], np.repeat(ys, 2)[:-1])
    shown = np.where(xs >= frame.x.low, xs, np.nan)
    corners = frame.dots(shown, ys) if len(false_alarm) <= _MOST_DOTS else ""
    return [Mark("line", "exact ROC", stairs), Mark("dot", "", corners)]


def _measured(frame: Frame, summary: Summary) -> list[Mark]:
    seen = summary.measured
    x, wide = seen.false_alarm, seen.false_alarm_interval
    y, tall = seen.detection, seen.detection_interval
    if x is None or y is None or wide is None or tall is None:
        return []
    return [
        Mark("interval", "", frame.line(wide, [y, y]) + frame.line([x, x], tall)),
        Mark("dot measured", "measured, with 95% intervals", frame.dots([x], [y])),
    ]
