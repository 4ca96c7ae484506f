"""The library's answers: an allocation with its rule, its exact ROC, and a Monte Carlo of it."""

import math
from dataclasses import dataclass, field

import numpy as np

from sensemble.allocation.optimum import optimal_powers
from sensemble.channel import channel_of
from sensemble.decision.rule import Contribution, Rule, fusion_rule, law_of_sum
from sensemble.errors import InputError
from sensemble.laws import Floats
from sensemble.scenario.loading import Scenario
from sensemble.schemes.base import scheme_of
from sensemble.scoring import Rates, Tally
from sensemble.simulation import SimulatedSensor, signal_present, simulated_law


@dataclass(frozen=True)
class NodeAllocation:
    """One node's share. A sleeping node has no bits, edges, levels or weight."""

    name: str
    power: float
    capacity_bits: float
    bits: int = 0
    edges: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()
    weight: float = 0.0


@dataclass(frozen=True)
class Allocation:
    """Powers, quantizers and weights, with the threshold and the exact rates that they give."""

    scenario: Scenario = field(repr=False)
    price: float
    nodes: tuple[NodeAllocation, ...]
    threshold: float
    false_alarm: float
    detection: float
    _rule: Rule = field(repr=False, compare=False)

    @property
    def power_used(self) -> float:
        return math.fsum(node.power for node in self.nodes)


def node_allocation(
    name: str, power: float, capacity: float, part: Contribution | None
) -> NodeAllocation:
    if part is None:
        return NodeAllocation(name, power, capacity)
    edges, levels = tuple(part.quantizer.edges.tolist()), tuple(part.quantizer.levels.tolist())
    return NodeAllocation(name, power, capacity, part.quantizer.bits, edges, levels, part.weight)


def allocate(scenario: Scenario) -> Allocation:
    """Solve the scenario centrally: by water-filling (`paper`) or the exact knapsack (`fitted`).

    With `solver = "equal"` every node gets P_t/M instead. The other solvers are ways for the
    nodes to reach the optimum among themselves, so they all give the optimum here.
    """
    settings, sensors = scenario.settings, scenario.sensors
    if scenario.recorded:
        raise InputError(
            "allocate needs simulated sensors, because a recording's noise is measured by its own "
            "node: use `sensemble simulate` for this scenario"
        )
    laws = [simulated_law(sensor, settings) for sensor in sensors]
    scheme, channels = scheme_of(settings), [channel_of(sensor) for sensor in sensors]
    if settings.solver == "equal":
        price, powers = 0.0, [settings.power_budget / len(sensors)] * len(sensors)
    else:
        demands = [scheme.demand(*each, settings) for each in zip(laws, channels, strict=True)]
        price, powers = optimal_powers(demands, settings.power_budget)

    awake = {}
    for sensor, law, power, channel in zip(sensors, laws, powers, channels, strict=True):
        if transmitter := scheme.transmitter(law, power, channel, settings):
            awake[sensor.name] = transmitter
    rule = fusion_rule(list(awake.values()), settings, len(sensors))
    parts = dict(zip(awake, rule.contributions, strict=True))
    nodes = tuple(
        node_allocation(sensor.name, power, channel.capacity(power), parts.get(sensor.name))
        for sensor, power, channel in zip(sensors, powers, channels, strict=True)
    )
    point = rule.point
    return Allocation(
        scenario, price, nodes, point.threshold, point.false_alarm, point.detection, rule
    )


def roc(allocation: Allocation) -> tuple[Floats, Floats]:
    """The false-alarm and detection probabilities of every threshold, from (0, 0) to (1, 1).

    The quantizers and weights stay as allocated. Only the points can be reached, not the lines
    between them, because no coin is tossed.
    """
    tails = law_of_sum(allocation._rule.contributions).tails[:, ::-1]
    points = np.clip(np.concatenate((tails, np.ones((2, 1))), axis=1), 0, 1)
    false_alarm, detection = np.maximum.accumulate(points, axis=1)
    return false_alarm, detection


def monte_carlo(allocation: Allocation, windows: int = 100_000, seed: int = 0) -> Rates:
    """Draw every sample of this many windows, then quantize, fuse and decide.

    The draws are those of `sensemble run` with the same seed. The gains do not fade.
    """
    if windows < 0 or windows % 1:
        raise InputError(f"windows is {windows}; it should be a whole number from 0")
    windows, seed = int(windows), int(seed)
    scenario, rule = allocation.scenario, allocation._rule
    sensors = [
        SimulatedSensor(sensor, scenario.settings, seed)
        for sensor, node in zip(scenario.sensors, allocation.nodes, strict=True)
        if node.bits
    ]
    tally, batch = Tally(), 2**16
    for first in range(0, windows, batch):
        count = min(batch, windows - first)
        fused = np.zeros(count)
        for sensor, part in zip(sensors, rule.contributions, strict=True):
            fused += part.term.values[part.quantizer.cells(sensor.statistics(first, count))]
        tally.add(fused > allocation.threshold, signal_present(seed, first, count))
    return tally.rates()
