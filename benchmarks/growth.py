"""How rounds and bytes grow with a network's size and diameter."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import networkx

from benchmarks.harness import Row, network
from sensemble import Scenario, build_scenario
from sensemble.fusion.storage.recorder import Recorder
from sensemble.launcher.runtime.memory import MemoryNetwork
from sensemble.launcher.runtime.roles import roles_of
from sensemble.protocol.codec import encode
from sensemble.protocol.messages import Gossip, Message

NETWORKS = [
    *(("ring", nodes) for nodes in (10, 100)),
    *(("grid", nodes) for nodes in (100, 500)),
    *(("random-geometric", nodes) for nodes in (100, 500)),
]
MOST_ROUNDS = {("ring", 10): "≤ 250 rounds", ("grid", 100): "≤ 800 rounds"}


def allocated(scenario: Scenario, tap: Callable[[int, Message], None]) -> dict[str, Any]:
    """The summary of an allocation in memory; `tap` sees each message and its sender."""
    roles = roles_of(scenario.replace(windows=0))
    memory = MemoryNetwork(roles, lambda sender, _, message: tap(sender, message) or [0.0])
    return memory.run(Recorder(roles.fusion, None, lambda _: None, False), lambda _: None)


def measure() -> Iterator[Row]:
    for links, nodes in NETWORKS:
        scenario = build_scenario(**network(nodes, links))
        diameter = networkx.diameter(networkx.Graph(scenario.links), usebounds=True)
        for solver in ("consensus", "search"):
            schemes = (scenario.replace(scheme=s, solver=solver) for s in ("fitted", "paper"))
            yield (
                f"`{solver}`, {links} of {nodes}, diameter {diameter}",
                "; ".join(map(_cost, schemes)),
                MOST_ROUNDS.get((links, nodes), ""),
            )


def _cost(scenario: Scenario) -> str:
    sent: Counter[int] = Counter()

    def count(sender: int, message: Message) -> None:
        sent[sender] += len(encode(message)) if isinstance(message, Gossip) else 0

    allocation = allocated(scenario, count)["allocation"]
    return (
        f"`{scenario.settings.scheme}` {allocation['rounds']} rounds, {allocation['iterations']} "
        f"passes, {sent.total() / len(scenario.sensors) / 1e3:.0f} kB a node"
    )
