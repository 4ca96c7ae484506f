"""The network as a drawing: who gossips with whom, and what each node is doing."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sensemble.launcher.report.layout import graph_layout
from sensemble.launcher.wording import counted
from sensemble.laws import Floats
from sensemble.results import NodeState, Summary

_SIDE, _MARGIN = 340.0, 30.0
_MOST_NAMED = 24
_MOST_LINKS = 4_000
_LONGEST_LABEL = 12

# The live page draws the same links every second.
_layout = lru_cache(maxsize=1)(graph_layout)


@dataclass(frozen=True, order=True)
class Look:
    """How one kind of node is drawn. `style` is a class in style.css."""

    layer: float  # the greatest is drawn on top, and comes first in the legend
    style: str
    sign: str
    meaning: str


@dataclass(frozen=True)
class Marker:
    name: str
    look: Look
    position: tuple[float, float] | None
    heard: bool  # a node that never reported has told nobody its position


@dataclass(frozen=True)
class Spot:
    node: Marker
    x: float
    y: float
    label: str


@dataclass(frozen=True)
class Drawing:
    width: float
    height: float
    radius: float
    spots: list[Spot]
    links: str  # an SVG path
    links_drawn: int
    to_scale: bool
    unplaced: int  # nodes of unknown position, in rows at the bottom
    legend: list[tuple[Look, int]]  # with how many nodes have it


def look_of(state: NodeState, bits: float) -> Look:
    if not bits:
        sign = {"lost": "×", "left out": "–"}.get(state, "")
        return Look(99 if state == "lost" else 0, state.replace(" ", "-"), sign, state)
    whole = math.ceil(bits)
    if bits < whole:
        return Look(whole - 0.5, f"bits-{whole}", f"<{whole}", f"under {counted(whole, 'bit')}")
    return Look(whole, f"bits-{whole}", str(whole), counted(whole, "bit"))


def draw_network(summary: Summary) -> Drawing:
    ranks = {node.name: rank for rank, node in enumerate(summary.nodes)}
    markers = [
        Marker(node.name, look_of(node.state, node.bits_sent), node.position, node.gain is not None)
        for node in summary.nodes
    ]
    return draw_markers(markers, [(ranks[a], ranks[b]) for a, b in summary.links])


def draw_markers(nodes: Sequence[Marker], links: Sequence[tuple[int, int]]) -> Drawing:
    given = [node.position for node in nodes if node.position]
    to_scale = len(set(given)) > 1 and all(node.position or not node.heard for node in nodes)
    placed = np.array([bool(node.position) or not to_scale for node in nodes])
    points = np.zeros((len(nodes), 2))
    points[placed] = _fitted(np.array(given) if to_scale else _layout(len(nodes), tuple(links)))
    radius = _radius(points[placed])
    points[~placed] = _rows(int((~placed).sum()), points[:, 1].max(), 2 * radius + 22)
    named = len(nodes) <= _MOST_NAMED
    spots = [
        Spot(node, x, y, shortened(node.name) if named else "")
        for node, (x, y) in zip(nodes, points.round(1).tolist(), strict=True)
    ]
    shown = sorted(links, key=lambda link: _length(spots[link[0]], spots[link[1]]))[:_MOST_LINKS]
    path = "".join(
        f"M{spots[a].x:g} {spots[a].y:g}L{spots[b].x:g} {spots[b].y:g}" for a, b in shown
    )
    return Drawing(
        width=_SIDE + 2 * _MARGIN,
        height=round(points[:, 1].max() + _MARGIN),
        radius=radius,
        spots=sorted(spots, key=lambda spot: spot.node.look),
        links=path,
        links_drawn=len(shown),
        to_scale=to_scale,
        unplaced=int((~placed).sum()),
        legend=sorted(Counter(node.look for node in nodes).items(), reverse=True),
    )


def _fitted(points: Floats) -> Floats:
    """Scale both axes alike, with y upwards, and centre the result across the page."""
    points = points * [1, -1]
    points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0) * _SIDE
    return np.asarray(points + _MARGIN + [(_SIDE - points[:, 0].max()) / 2, 0])


def _radius(points: Floats) -> float:
    """As large as the usual gap between neighbours allows, but never too small to see."""
    gaps = [np.sort(np.hypot(*(points - point).T))[1:2] for point in points[:200]]
    usual = float(np.median(gaps)) if len(points) > 1 else math.inf
    least = min(95 / math.sqrt(len(points)), 9.0)
    return round(min(max(0.42 * usual, least), 12.0), 1)


def _rows(count: int, top: float, pitch: float) -> Floats:
    row, column = np.divmod(np.arange(count), int(_SIDE // pitch))
    return np.column_stack((_MARGIN + column * pitch, top + (row + 1) * pitch))


def _length(a: Spot, b: Spot) -> float:
    return math.hypot(a.x - b.x, a.y - b.y)


def shortened(name: str) -> str:
    """Long names tend to differ at their ends, so the middle goes."""
    return name if len(name) <= _LONGEST_LABEL else f"{name[:5]}…{name[-5:]}"
