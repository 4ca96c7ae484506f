"""The `links` key, in each of its forms, turned into one connected graph."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from sensemble.errors import InputError
from sensemble.scenario import topology
from sensemble.scenario.complaints import suggestion
from sensemble.scenario.nodes import located
from sensemble.scenario.schema import LinksTable, ScenarioTable
from sensemble.settings import MAX_LINKS, Sensor
from sensemble.tables.text import Warn

Point = tuple[float, float]
Pair = tuple[int, int]

# Each way of giving the links, and the keys that may go with it.
_FORMS = {
    "pairs": set(),
    "file": {"min_delivery", "encoding", "decimal"},
    "positions": {"radius", "encoding", "decimal"},
    "topology": {"radius", "seed"},
    "radius": set(),
}


@dataclass(frozen=True)
class Layout:
    """What a topology file says; empty when there is none."""

    names: Sequence[str] = ()
    pairs: Sequence[tuple[str, str]] = ()
    positions: Mapping[str, Point] = field(default_factory=dict)


def links_table(value: Any) -> Any:
    """Expand the short forms: a list of pairs, a topology's name, or a file's."""
    if isinstance(value, str):
        return {"file" if re.search(r"[./\\]", value) else "topology": value}
    if isinstance(value, list | tuple):
        return {"pairs": value}
    return {"topology": "ring"} if value in (None, {}) else value


def read_layout(links: LinksTable, folder: Path, warn: Warn) -> Layout:
    _check_form(links)
    text: dict[str, Any] = {"encoding": links.encoding, "decimal": links.decimal, "warn": warn}
    try:
        if links.file is not None:
            path = located(links.file, folder)
            return Layout(*topology.read_edge_list(path, min_delivery=links.min_delivery, **text))
        if links.positions is not None:
            positions = topology.read_positions(located(links.positions, folder), **text)
            return Layout(list(positions), (), positions)
    except InputError as error:
        raise InputError(f"links: {error}") from None
    return Layout()


def resolve_links(
    table: ScenarioTable, layout: Layout, sensors: tuple[Sensor, ...]
) -> tuple[tuple[Sensor, ...], tuple[Pair, ...]]:
    """The sensors, with any positions that the topology gives them, and the links."""
    links, names = table.links, [sensor.name for sensor in sensors]
    positions: Sequence[Point | None] = [
        s.position or layout.positions.get(s.name) for s in sensors
    ]
    if links.topology == "random-geometric":
        seed = links.seed if links.seed is not None else (table.random or table).seed
        positions, pairs = topology.random_geometric(len(names), links.radius, seed)
    elif links.topology:
        _check_count(len(names) * (len(names) - 1) // 2 if links.topology == "complete" else 0)
        pairs = topology.named_links(links.topology, len(names))
        if not any(positions):
            positions = topology.named_positions(links.topology, len(names)) or positions
    elif links.radius:
        pairs = topology.links_within(_all_placed(positions, names), links.radius)
    else:
        pairs = _ranked(links.pairs or layout.pairs, names)
    _check_count(len(pairs))
    unique = sorted({(min(pair), max(pair)) for pair in pairs})
    _check_connected(unique, names)
    placed = (replace(sensor, position=at) for sensor, at in zip(sensors, positions, strict=True))
    return tuple(placed), tuple(unique)


def _check_form(links: LinksTable) -> None:
    given = set(links.model_dump(exclude_none=True))
    form = next((form for form in _FORMS if form in given), None)
    if form is None:
        raise InputError("links: needs one of topology, file, positions or radius")
    allowed = _FORMS[form] if links.topology in (None, "random-geometric") else set()
    for key in sorted(given - allowed - {form}):
        raise InputError(f"links.{key}: cannot be used with {links.topology or form}")
    if form == "positions" and links.radius is None:
        raise InputError("links.radius: is missing; positions need it")


def _all_placed(positions: Sequence[Point | None], names: Sequence[str]) -> list[Point]:
    if None in positions:
        name = names[positions.index(None)]
        raise InputError(f"node {name!r}: position: is missing; links.radius needs it")
    return [position for position in positions if position]


def _ranked(pairs: Sequence[tuple[str, str]], names: Sequence[str]) -> list[Pair]:
    ranks = {name: rank for rank, name in enumerate(names)}
    for pair in pairs:
        for name in pair:
            if name not in ranks:
                raise InputError(f"links: there is no node {name!r}{suggestion(name, names)}")
        if pair[0] == pair[1]:
            raise InputError(f"links: {pair[0]!r} is linked to itself")
    return [(ranks[a], ranks[b]) for a, b in pairs]


def _check_count(count: int) -> None:
    if count > MAX_LINKS:
        raise InputError(f"links: {count:,} are more than the limit of {MAX_LINKS:,}")


def _check_connected(pairs: list[Pair], names: Sequence[str]) -> None:
    groups = topology.groups(len(names), pairs)
    if len(groups) > 1:
        listed = "; ".join(_listed([names[rank] for rank in group]) for group in groups[:12])
        raise InputError(
            f"links: the graph is disconnected, in {len(groups)} groups that cannot gossip with "
            f"each other: {listed}{'; …' * (len(groups) > 12)}"
        )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
