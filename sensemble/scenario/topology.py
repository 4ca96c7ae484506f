"""Who can talk to whom. Nodes are counted from 0, and a link is a pair with the lower first."""

import math
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Literal

import numpy as np

from sensemble.errors import InputError
from sensemble.randomness import generator
from sensemble.scenario.topology_files import read_edge_list, read_positions

__all__ = [
    "Kind",
    "groups",
    "links_within",
    "named_links",
    "named_positions",
    "random_geometric",
    "read_edge_list",
    "read_positions",
]

Kind = Literal["ring", "line", "star", "grid", "complete"]
Link = tuple[int, int]
Position = tuple[float, float]

_GROWTH = 1.05


def named_links(kind: Kind, count: int) -> list[Link]:
    """Node 0 is the hub of a star. A grid fills row by row, so its last row may be short."""
    line = [(i, i + 1) for i in range(count - 1)]
    match kind:
        case "line":
            return line
        case "ring":
            return [*line, (0, count - 1)] if count > 2 else line
        case "star":
            return [(0, i) for i in range(1, count)]
        case "complete":
            return list(combinations(range(count), 2))
        case "grid":
            side = _side(count)
            across = [(i, j) for i, j in line if j % side]
            return sorted(across + [(i, i + side) for i in range(count - side)])
    raise InputError(f"{kind!r} is not a topology; use ring, line, star, grid or complete")


def named_positions(kind: Kind, count: int) -> list[Position] | None:
    """A grid's nodes, one unit apart. The other kinds have no geometry."""
    if kind != "grid":
        return None
    side = _side(count)
    return [(float(i % side), float(i // side)) for i in range(count)]


def _side(count: int) -> int:
    return math.isqrt(count - 1) + 1


def random_geometric(
    count: int, radius: float | None, seed: int
) -> tuple[list[Position], list[Link]]:
    """Uniform positions in the unit square, linked within `radius`.

    Without a radius, it starts at the connectivity threshold √(ln M / πM) and grows until the
    graph is connected. A given radius is kept even if the graph falls apart.
    """
    points = generator(seed, "positions").random((count, 2))
    positions = [(float(x), float(y)) for x, y in points]
    if radius is not None:
        return positions, links_within(positions, radius)
    radius = math.sqrt(math.log(count) / (math.pi * count))
    while len(groups(count, links := links_within(positions, radius))) > 1:
        radius *= _GROWTH
    return positions, links


def links_within(positions: Sequence[Position], radius: float) -> list[Link]:
    """The pairs at most `radius` apart."""
    points = np.array(positions, dtype=float).reshape(-1, 2)
    # Nodes placed exactly one radius apart must not lose their link to rounding.
    reach = radius * (1 + 1e-9)
    links: list[Link] = []
    for i, point in enumerate(points):
        near = np.flatnonzero(np.hypot(*(points[i + 1 :] - point).T) <= reach) + i + 1
        links.extend((i, j) for j in near.tolist())
    return links


def groups(count: int, links: Iterable[Link]) -> list[list[int]]:
    """The connected components, each sorted, in the order of their lowest nodes."""
    parent = list(range(count))

    def root(node: int) -> int:
        while parent[node] != node:
            parent[node] = parent[parent[node]]
            node = parent[node]
        return node

    for a, b in links:
        parent[root(a)] = root(b)
    members: dict[int, list[int]] = {}
    for node in range(count):
        members.setdefault(root(node), []).append(node)
    return list(members.values())
