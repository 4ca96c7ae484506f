"""A scenario cut into what each process may know."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from sensemble.channel import affordable, cost_of_bits
from sensemble.errors import InputError
from sensemble.fusion.config import FusionConfig
from sensemble.node.config import NodeConfig
from sensemble.protocol.messages import FUSION
from sensemble.protocol.transport.endpoint import Endpoint, Peer, new_keys
from sensemble.scenario.loading import Scenario
from sensemble.settings import FUSION_NAME


@dataclass(frozen=True)
class Roles:
    nodes: tuple[NodeConfig, ...]
    fusion: FusionConfig

    @property
    def names(self) -> dict[int, str]:
        """Every process, by rank."""
        return {FUSION: FUSION_NAME, **dict(enumerate(self.fusion.names))}

    def endpoints(self, addresses: Mapping[int, str]) -> dict[int, Endpoint]:
        """Fresh keys for every process, and each one's list of peers."""
        names = self.names
        keys = {rank: new_keys() for rank in names}
        cards = {rank: Peer(names[rank], addresses[rank], keys[rank].public) for rank in names}
        peers = {node.rank: [FUSION, *node.neighbours] for node in self.nodes}
        peers[FUSION] = [node.rank for node in self.nodes]
        return {
            rank: Endpoint(addresses[rank], keys[rank], {peer: cards[peer] for peer in peers[rank]})
            for rank in names
        }


def roles_of(scenario: Scenario, pace: float | None = None, patience: float | None = None) -> Roles:
    _check_one_bit(scenario)
    names = tuple(sensor.name for sensor in scenario.sensors)
    neighbours: list[dict[int, str]] = [{} for _ in names]
    for a, b in scenario.links:
        neighbours[a][b], neighbours[b][a] = names[b], names[a]
    settings, seed = scenario.settings, scenario.seed
    nodes = tuple(
        NodeConfig(rank, len(names), sensor, neighbours[rank], settings, seed, pace, patience)
        for rank, sensor in enumerate(scenario.sensors)
    )
    return Roles(nodes, FusionConfig(names, settings, scenario.windows))


def overridden(scenario: Scenario, windows: int | None, seed: int | None) -> Scenario:
    """Flags win over the file. The seed is the samples'; the network stays as the file drew it."""
    return replace(
        scenario,
        windows=scenario.windows if windows is None else windows,
        seed=scenario.seed if seed is None else seed,
    )


def is_live(scenario: Scenario) -> bool:
    return any(sensor.recording and sensor.recording.live for sensor in scenario.sensors)


def _check_one_bit(scenario: Scenario) -> None:
    """The paper's powers are worth having even below one bit; whole bits are not."""
    settings = scenario.settings
    cost, name = min((cost_of_bits(1, s.gain, s.channel_noise), s.name) for s in scenario.sensors)
    if not any(sensor.gain for sensor in scenario.sensors):
        raise InputError(f"{scenario.source}: gain: is 0 at every node, so none can transmit")
    needed = cost * (len(scenario.sensors) if settings.solver == "equal" else 1)
    if settings.scheme == "fitted" and not affordable(needed, settings.power_budget):
        enough = float(f"{needed:.3g}")
        enough = enough if affordable(needed, enough) else float(f"{needed * 1.005:.3g}")
        raise InputError(
            f"{scenario.source}: power_budget: {settings.power_budget:g} is too small for one bit; "
            f"{enough:g} would buy one at the best channel, that of node {name!r}"
        )
