"""The live page, drawn with the report's charts. The browser only fetches it again."""

import numpy as np

from sensemble.fusion.storage.status import NodeStatus, Snapshot
from sensemble.launcher.report.chart import Axis, Chart, Frame, Mark, axis_around
from sensemble.launcher.report.network import Look, Marker, draw_markers, look_of
from sensemble.launcher.report.templating import template

_AILMENTS = {
    "calibrating": "learning its noise",
    "silent": "no samples arrive",
    "loud": "fires alone; kept from raising alarms",
    "deaf": "hears less than its noise should give",
    "clock": "its clock is wrong; left out",
    "lost": "no connection",
}


def render(snapshot: Snapshot | None) -> str:
    if snapshot is None:
        return template("live.html.j2").render(snapshot=None)
    status = snapshot.status
    markers = [Marker(n.name, _look(n), n.position, n.health != "lost") for n in status.nodes]
    return template("live.html.j2").render(
        snapshot=snapshot,
        status=status,
        nodes=sorted(status.nodes, key=lambda node: node.health == "ok"),
        ailments=_AILMENTS,
        network=draw_markers(markers, snapshot.links),
        statistic=_statistic_chart(snapshot),
        events=list(
            enumerate(snapshot.events, status.events + snapshot.ongoing - len(snapshot.events) + 1)
        ),
    )


def _look(node: NodeStatus) -> Look:
    if node.health == "lost":
        return look_of("lost", 0)
    if node.health != "ok":
        return Look(50, "ailing", "!", node.health)
    if node.state == "lost":  # it is there, but has no part in an allocation yet
        return Look(0, "left-out", "–", "joining")
    return look_of(node.state, node.bits)


def _statistic_chart(snapshot: Snapshot) -> Chart | None:
    if (recent := snapshot.recent) is None:
        return None
    values, limits = np.array([recent.statistics, recent.thresholds], float)
    unit, scale = ("Windows", 1.0) if snapshot.simulated else ("Seconds", snapshot.window_seconds)
    bounds = np.arange(-len(values), 1.0) * recent.width * scale
    x = Axis(f"{unit} before the latest decision", bounds[0], 0.0, whole=snapshot.simulated)
    frame = Frame(x, axis_around("Fused statistic", [values, limits]))
    edges, height = np.repeat(bounds, 2)[1:-1], (frame.y.low, frame.y.high)
    silent, alarms = np.isnan(values), values > limits
    marks = [
        Mark("event", "", frame.boxes(bounds[:-1][alarms], bounds[1:][alarms], *height)),
        Mark(
            "undecided", "undecided", frame.boxes(bounds[:-1][silent], bounds[1:][silent], *height)
        ),
        Mark(
            "line thin",
            "statistic" if recent.width == 1 else f"highest of {recent.width} windows",
            frame.line(edges, np.repeat(values, 2)),
        ),
        Mark(
            "dot alarm", "alarm", frame.dots((bounds[1:] + bounds[:-1])[alarms] / 2, values[alarms])
        ),
        Mark("threshold", "threshold", frame.line(edges, np.repeat(limits, 2))),
    ]
    return Chart("The fused statistic", frame, marks)
