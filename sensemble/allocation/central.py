"""The library's answers: an allocation with its rule, its exact ROC, and a Monte Carlo of it."""

import math
from dataclasses import dataclass, field

import numpy as np

from sensemble import registry
from sensemble.allocation.optimum import optimal_powers
from sensemble.channel import bit_flips, channel_of
from sensemble.decision.field import FieldRule, fuse
from sensemble.decision.field_modelled import rule_for
from sensemble.decision.quantizer import Cells
from sensemble.decision.rule import Contribution, Rule, expected_law, law_of_sum
from sensemble.errors import InputError
from sensemble.laws import Floats
from sensemble.scenario.loading import Scenario
from sensemble.schemes.base import Transmitter, scheme_of
from sensemble.scoring import Rates, Tally
from sensemble.settings import Settings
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
    _senders: tuple[Transmitter, ...] = field(repr=False, compare=False)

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
    """Solve the scenario centrally: by water-filling (`paper`), or else the exact knapsack.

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
    if registry.find("solver", settings.solver).equal_shares:
        price, powers = 0.0, [settings.power_budget / len(sensors)] * len(sensors)
    else:
        demands = [scheme.demand(*each, settings) for each in zip(laws, channels, strict=True)]
        price, powers = optimal_powers(demands, settings.power_budget)

    awake = {}
    for sensor, law, power, channel in zip(sensors, laws, powers, channels, strict=True):
        if transmitter := scheme.transmitter(law, power, channel, settings):
            awake[sensor.name] = transmitter
    senders = tuple(awake.values())
    rule = rule_for(senders, settings, len(sensors))
    parts = dict(zip(awake, rule.contributions, strict=True))
    nodes = tuple(
        node_allocation(sensor.name, power, channel.capacity(power), parts.get(sensor.name))
        for sensor, power, channel in zip(sensors, powers, channels, strict=True)
    )
    point = rule.point
    return Allocation(
        scenario, price, nodes, point.threshold, point.false_alarm, point.detection, rule, senders
    )


def roc(allocation: Allocation) -> tuple[Floats, Floats]:
    """The false-alarm and detection probabilities of every threshold, from (0, 0) to (1, 1).

    The quantizers and weights stay as allocated. Only the points can be reached, not the lines
    between them, because no coin is tossed.
    """
    rule, settings = allocation._rule, allocation.scenario.settings
    if isinstance(rule, FieldRule):
        law = rule.law
    else:
        parts = rule.contributions
        law = expected_law(law_of_sum(parts), allocation._senders, parts, settings)
    points = np.clip(np.concatenate((law.tails[:, ::-1], np.ones((2, 1))), axis=1), 0, 1)
    false_alarm, detection = np.maximum.accumulate(points, axis=1)
    return false_alarm, detection


def monte_carlo(allocation: Allocation, windows: int = 100_000, seed: int = 0) -> Rates:
    """Draw every sample of this many windows, then quantize, send, fuse and decide.

    The draws are those of `sensemble run` with the same seed. The gains do not fade.
    """
    if windows < 0 or windows % 1:
        raise InputError(f"windows is {windows}; it should be a whole number from 0")
    windows, seed = int(windows), int(seed)
    settings, rule = allocation.scenario.settings, allocation._rule
    pairs = zip(allocation.scenario.sensors, allocation.nodes, strict=True)
    sensors = {s.name: SimulatedSensor(s, settings, seed) for s, node in pairs if node.bits}
    tally, frames, first = Tally(), scheme_of(settings).frames(settings), 0
    while batch := range(first, min(frames.around(first + 2**16).start, windows)):
        cells = []
        for name, node, part in zip(sensors, allocation._senders, rule.contributions, strict=True):
            own = part.quantizer.cells(sensors[name].statistics(first, len(batch)))
            if node.bit_error_rate:
                own ^= bit_flips(seed, name, batch, node.bits, node.bit_error_rate)
            cells.append(_as_decoded(own, batch, node, settings))
        truth = signal_present(seed, first, len(batch), settings.signal_share)
        tally.add(fuse(rule, cells, len(batch)) > allocation.threshold, truth)
        first = batch.stop
    return tally.rates()


def _as_decoded(cells: Cells, windows: range, node: Transmitter, settings: Settings) -> Cells:
    scheme = scheme_of(settings)
    payload, _ = scheme.encode(cells, windows.start, node, settings)
    decoded = scheme.decode(payload, windows, node, settings)
    if decoded is None:
        raise RuntimeError(f"scheme {settings.scheme!r} refuses its own report")
    return decoded
