"""Places for nodes that have none: distances on the page follow the hops between nodes."""

from collections.abc import Sequence

import numpy as np

from sensemble.laws import Floats

# Hops are counted from at most this many nodes, which keeps a large network quick.
_MOST_PIVOTS = 256
_RELAXATIONS = 60
# More nodes than this overlap on a circle.
_LONGEST_CHAIN = 40


def graph_layout(count: int, links: Sequence[tuple[int, int]]) -> Floats:
    """Classical scaling, then stress majorization if all hop counts are known."""
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for a, b in links:
        neighbours[a].append(b)
        neighbours[b].append(a)
    if count > _LONGEST_CHAIN and max(map(len, neighbours)) <= 2:
        return _folded(neighbours)
    pivots = np.linspace(0, count - 1, min(count, _MOST_PIVOTS)).round().astype(int).tolist()
    hops = np.array([_hops_from(pivot, neighbours) for pivot in pivots], float).T
    hops[hops < 0] = hops.max() + 1  # separate groups sit just apart
    angles = 2 * np.pi * np.arange(count) / count
    circle = np.column_stack((np.cos(angles), np.sin(angles)))
    if hops.max() <= 2:
        # Hops cannot tell such nodes apart. A star's hub is the one node that stands out.
        hubs = np.flatnonzero(hops.max(axis=1) == 1)
        return _around_hub(count, int(hubs[0])) if len(hubs) == 1 else circle
    points = _scaled(hops) + 0.05 * circle  # parts nodes that have the same neighbours
    return _relaxed(points, hops) if len(pivots) == count else points


def _folded(neighbours: Sequence[Sequence[int]]) -> Floats:
    """A long ring or line, or its pieces, winding to and fro in rows."""
    count = len(neighbours)
    places: dict[int, int] = {}
    for start in sorted(range(count), key=lambda node: len(neighbours[node]) == 2):
        ahead = [start]
        while ahead and ahead[0] not in places:
            places[ahead[0]] = len(places)
            ahead = [node for node in neighbours[ahead[0]] if node not in places]
    width = int(np.ceil(np.sqrt(count)))
    row, column = np.divmod([places[node] for node in range(count)], width)
    return np.column_stack((np.where(row % 2, width - 1 - column, column), -row)).astype(float)


def _around_hub(count: int, hub: int) -> Floats:
    """A sunflower spiral, which spaces any number of leaves evenly."""
    ranks = np.arange(1, count)
    angles, radii = ranks * np.pi * (3 - np.sqrt(5)), np.sqrt(ranks + 4)
    leaves = np.column_stack((radii * np.cos(angles), radii * np.sin(angles)))
    return np.insert(leaves, hub, 0.0, axis=0)


def _hops_from(start: int, neighbours: Sequence[Sequence[int]]) -> list[int]:
    hops, queue = [-1] * len(neighbours), [start]
    hops[start] = 0
    for node in queue:
        if len(queue) == len(neighbours):
            break
        for other in neighbours[node]:
            if hops[other] < 0:
                hops[other] = hops[node] + 1
                queue.append(other)
    return hops


def _scaled(hops: Floats) -> Floats:
    squares = hops**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    vectors, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    points = vectors[:, :2] * np.sqrt(sizes[:2])
    return np.asarray(points * hops.max() / np.ptp(points, axis=0).max())


def _relaxed(points: Floats, hops: Floats) -> Floats:
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / len(hops))
    for _ in range(_RELAXATIONS):
        across, down = (np.subtract.outer(column, column) for column in points.T)
        pulls = weights * hops / np.sqrt(across**2 + down**2 + 1e-12)
        points = inverse @ (pulls.sum(axis=1)[:, None] * points - pulls @ points)
    return points
