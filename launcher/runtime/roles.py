"""A scenario cut into what each process may know."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from sensemble.channel import affordable, channel_of
from sensemble.errors import InputError
from sensemble.fusion.config import FusionConfig
from sensemble.node.config import NodeConfig
from sensemble.node.solvers.base import solver_of
from sensemble.protocol.messages import FUSION
from sensemble.protocol.transport.endpoint import Endpoint, Peer, new_keys
from sensemble.scenario.loading import Scenario
from sensemble.schemes.base import scheme_of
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
        known = {rank: Peer(names[rank], addresses[rank], keys[rank].public) for rank in names}
        peers = {node.rank: [FUSION, *node.neighbours] for node in self.nodes}
        peers[FUSION] = [node.rank for node in self.nodes]
        return {
            rank: Endpoint(addresses[rank], keys[rank], {peer: known[peer] for peer in peers[rank]})
            for rank in names
        }


def roles_of(scenario: Scenario, pace: float | None = None, patience: float | None = None) -> Roles:
    if pace and is_live(scenario):
        raise InputError("--pace: live sensors set their own pace")
    _check_budget(scenario)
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


def supervised(config: FusionConfig) -> FusionConfig:
    """Where nothing restarts a lost node, the fusion center must not wait for it for ever."""
    lasting, timeout = config.settings.lasting, config.settings.timeout
    return replace(config, patience=None if lasting else 15 * timeout)


def overridden(scenario: Scenario, windows: int | None, seed: int | None) -> Scenario:
    """Flags win over the file. The seed is the samples'; the network stays as the file drew it."""
    return replace(
        scenario,
        windows=scenario.windows if windows is None else windows,
        seed=scenario.seed if seed is None else seed,
    )


def is_live(scenario: Scenario) -> bool:
    return any(sensor.recording and sensor.recording.live for sensor in scenario.sensors)


def _check_budget(scenario: Scenario) -> None:
    settings, sensors, scheme = scenario.settings, scenario.sensors, scheme_of(scenario.settings)
    if not any(sensor.gain for sensor in sensors):
        raise InputError(f"{scenario.source}: gain: is 0 at every node, so none can transmit")
    cost, name = min((scheme.least_power(channel_of(s), settings), s.name) for s in sensors)
    needed = cost * (len(sensors) if solver_of(settings).equal_shares else 1)
    if not affordable(needed, settings.power_budget):
        enough = float(f"{needed:.3g}")
        enough = enough if affordable(needed, enough) else float(f"{needed * 1.005:.3g}")
        bits = scheme.least_bits(settings)
        what, it = ("one bit", "one") if bits == 1 else (f"{bits:.2g} bits a window", "that")
        raise InputError(
            f"{scenario.source}: power_budget: {settings.power_budget:g} is too small for {what}; "
            f"{enough:g} would buy {it} at the best channel, that of node {name!r}"
        )
