"""Seeded schedules of crashes, restarts, delay, duplication, loss and partitions.

SENSEMBLE_SCHEDULES sets how many are run.
"""

import csv
import math
import os
import random
from functools import cache

import numpy as np
import pytest

from sensemble.channel import faded_gain
from sensemble.protocol.messages import FUSION
from sensemble.simulation import SimulatedSensor
from tests.support.network import Paced, drawn, powers
from tests.support.oracle import cell_probabilities, enumerated_rate

SCHEDULES = int(os.environ.get("SENSEMBLE_SCHEDULES", "200"))
PACE, WINDOWS = 0.25, 136
NETWORKS = 16


@cache
def network(number):
    rng = random.Random(number)
    nodes = 2 + number % 6
    return drawn(
        nodes,
        number,
        snr_db=0.0,
        power_budget=0.3 * nodes + 0.5,
        false_alarm=rng.choice([0.1, 0.01]),
        links=rng.choice(["ring", "line", "star", "grid", "random-geometric"]),
        scheme=["fitted", "fitted", "paper"][number % 3],
        half_range=0.6,
        solver=rng.choice(["search", "search", "flood"]),
        fade_every=48 if number % 4 == 1 else None,
        backlog=12 if number % 5 == 2 else None,
    )


@cache
def undisturbed(number):
    return Paced(network(number), WINDOWS, pace=PACE).start_all().finish()


@cache
def true_statistics(number):
    scenario = network(number)
    sensors = (SimulatedSensor(s, scenario.settings, scenario.seed) for s in scenario.sensors)
    return [sensor.statistics(0, WINDOWS) for sensor in sensors]


@cache
def true_false_alarm(number, reporters, rule):
    terms = []
    for rank, part in zip(reporters, rule.contributions, strict=True):
        variance = network(number).sensors[rank].noise_variance
        masses = cell_probabilities(part.quantizer.edges, variance, 10, 0)
        terms.append((part.weight * part.quantizer.levels, masses))
    return enumerated_rate(terms, rule.point.threshold)


class Weather:
    """Delay that reorders, duplication and loss, until it is calmed."""

    def __init__(self, rng):
        self.rng = rng
        self.jitter = rng.choice([0.0, 0.02, 0.3])
        self.duplication, self.loss = rng.choice([0.0, 0.2]), rng.choice([0.0, 0.0, 0.1])

    def __call__(self, sender, receiver, message):
        copies = (self.rng.random() >= self.loss) + (self.rng.random() < self.duplication)
        return [0.001 + self.jitter * self.rng.random() ** 3 for _ in range(copies)]

    def calm(self):
        self.jitter = self.loss = 0.0


def inflict(run, rng):
    ranks = range(len(run.roles.nodes))
    fault = rng.choice(["crash", "restart", "restart", "fusion", "partition", "one way", "heal"])
    rank = rng.choice(ranks)
    if fault in ("crash", "restart"):
        run.network.remove(rank)
    if fault == "restart":
        run.network.start_node(rank)
    if fault == "fusion" and run.network.fusion is None:
        run.start_fusion()
    elif fault == "fusion":
        run.network.remove(FUSION)
        log = run.folder / "decisions.csv"
        os.truncate(log, max(log.stat().st_size - rng.choice([0, 1, 9]), 0))
    if fault == "partition":
        side = set(rng.sample(ranks, rng.randint(1, len(ranks) - 1)))
        run.separate(side, set(ranks) - side | set(rng.choice([[], [FUSION]])))
    if fault == "one way":
        run.cut.add(tuple(rng.sample([FUSION, *ranks], 2)))
    if fault == "heal":
        run.cut.clear()


def repair(run):
    run.cut.clear()
    for rank in set(range(len(run.roles.nodes))) - set(run.network.nodes):
        run.network.start_node(rank)
    if run.network.fusion is None:
        run.start_fusion()


def check_window(number, decisions):
    scenario, plan, rule = network(number), decisions.plan, decisions.rule
    settings = scenario.settings
    assert true_false_alarm(number, decisions.reporters, rule) <= settings.false_alarm
    assert math.fsum(m.power for m in plan.members.values()) <= settings.power_budget
    expected = np.zeros(len(decisions.statistics))
    for rank, part in zip(decisions.reporters, rule.contributions, strict=True):
        energies = true_statistics(number)[rank][decisions.first : decisions.stop]
        expected += part.weight * part.quantizer.levels[np.digitize(energies, part.quantizer.edges)]
        for window in (decisions.first, decisions.stop - 1):
            period = window // (settings.fade_every or WINDOWS)
            gain = faded_gain(scenario.sensors[rank], period, scenario.seed)
            capacity = math.log2(1 + plan.members[rank].power * gain**2 / 0.1) / 2
            assert part.quantizer.bits <= capacity + 1e-9
    assert np.allclose(decisions.statistics, expected), "decoded with the wrong quantizer"


@pytest.mark.parametrize("seed", range(SCHEDULES))
def test_the_invariants_hold_through_any_schedule(seed, tmp_path):
    rng, number = random.Random(seed), seed % NETWORKS
    weather = Weather(rng)
    run = Paced(network(number), WINDOWS, tmp_path, PACE, wire=weather).start_all()
    while run.network.now < 12:
        run.run_for(rng.choice([0.004, 0.02, 0.5, 3.0]) * rng.random())
        inflict(run, rng)

    weather.calm()
    run.run_for(6)
    # A fade may have come just now; it settles within a few messages.
    if not all(node.announcement for node in run.network.nodes.values()):
        run.run_for(0.5)
    assert math.fsum(run.settled_powers().values()) <= network(number).settings.power_budget
    repair(run)
    summary = run.finish()

    assert powers(summary) == powers(undisturbed(number))
    for decisions in run.decisions:
        check_window(number, decisions)
    with (tmp_path / "decisions.csv").open() as log:
        rows = list(csv.DictReader(log))
    assert [int(row["window"]) for row in rows] == list(range(WINDOWS))
    epochs = [int(row["epoch"]) for row in rows]
    assert epochs == sorted(epochs)
    assert int(rows[-1]["reporting"]) == sum(node["bits"] > 0 for node in summary["nodes"])
