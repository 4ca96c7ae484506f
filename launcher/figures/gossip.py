"""Allocations made by really running the protocol, on a ring of nodes in memory."""

from dataclasses import dataclass
from functools import cache

from sensemble.errors import RunError
from sensemble.fusion.storage.recorder import Recorder
from sensemble.launcher.figures.setups import Setup
from sensemble.launcher.runtime.memory import MemoryNetwork
from sensemble.launcher.runtime.roles import roles_of

SOLVER_NAMES: dict[str, str] = {
    "dual-ascent": "dual-ascent (Algorithm 1)",
    "consensus": "consensus",
    "search": "search",
    "flood": "flood",
    "equal": "equal",
}


@dataclass(frozen=True)
class Agreed:
    powers: tuple[float, ...]
    capacities: tuple[float, ...]
    rounds: int
    # By round, the price as each node saw it; just one, where the group holds it in common.
    prices: dict[int, list[float]]


@dataclass(frozen=True)
class Failed:
    reason: str


@cache
def run_protocol(setup: Setup, solver: str) -> Agreed | Failed:
    roles = roles_of(setup.scenario(solver=solver, links="ring"))
    recorder = Recorder(roles.fusion, None, lambda update: None, list_events=False)
    try:
        summary = MemoryNetwork(roles).run(recorder, lambda fusion: None)
    except RunError as error:
        return Failed(str(error))
    nodes, allocation = summary["nodes"], summary["allocation"]
    prices: dict[int, list[float]] = {}
    for step in (step for node in nodes for step in node["trace"]):
        prices.setdefault(step["round"], []).append(step["price"])
    return Agreed(
        powers=tuple(node["power"] for node in nodes),
        capacities=tuple(node["capacity_bits"] for node in nodes),
        rounds=allocation["rounds"],
        prices=prices,
    )
