"""Seeded schedules of crashes, restarts, freezes, delay, duplication, loss and partitions.

SENSEMBLE_SCHEDULES sets how many pytest runs. For a long run, without pytest's cost for each test:

    python -m tests.launcher.test_fault_schedules 20000 [FIRST_SEED]
"""

import csv
import math
import os
import random
import sys
import tempfile
import traceback
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import pytest

from sensemble.channel import faded_gain
from sensemble.protocol.messages import FUSION
from sensemble.scenario.loading import Scenario
from sensemble.simulation import SimulatedSensor
from tests.support.network import Paced, drawn, powers
from tests.support.oracle import cell_probabilities, enumerated_rate
from tests.support.scripted import WINDOW_SECONDS, Script, script, with_recordings

SCHEDULES = int(os.environ.get("SENSEMBLE_SCHEDULES", "48"))
WINDOWS, FAULT_SECONDS, FRAME = 88, 10, 16
# Each network's quantizers and rules are designed once, so a short run keeps to a few.
SCHEDULES_PER_NETWORK, NETWORKS_AT_ONCE = 100, 12
# A live node's gap ends sooner than it guessed; a row is torn off after its only reporter restarts;
# a live node that was away before it calibrated turns out to hold windows that were passed over;
# only a sleeper holds the windows of a short gap in a coded frame.
RARE_SEEDS = (2591, 2999, 3275, 3407, 18734, 19010, 19190, 1093, 2953, 7589, 8201, 10370, 10913)


@dataclass(frozen=True, eq=False)
class Network:
    kind: str
    scenario: Scenario
    scripts: list[Script] | None = None

    def paced(self, folder=None, wire=None, paced=True, patience=None):
        windows, live = None if self.scripts else WINDOWS, self.kind == "live"
        pace = WINDOW_SECONDS if paced and not live else None
        return Paced(self.scenario, windows, folder, pace, 2.5, wire, self.scripts, patience)


@cache
def network(number):
    rng = random.Random(number)
    kind, nodes = ["simulated", "recorded", "live"][number % 3], 2 + number % 5
    scheme = ["fitted", "coded", "fitted", "paper"][number % 4]
    solver = rng.choice(["consensus", "search", "search", "flood"])
    scenario = drawn(
        nodes,
        number,
        snr_db=0.0,
        power_budget=0.3 * nodes + 0.5,
        false_alarm=rng.choice([0.1, 0.01]),
        links=rng.choice(["ring", "line", "star", "grid", "random-geometric"]),
        scheme=scheme,
        frame_windows=FRAME if scheme == "coded" else None,
        signal_share=0.1 if scheme == "coded" else None,
        half_range=0.6,
        solver=solver,
        fade_every=rng.choice([None, None, 36]),
        backlog=12 if number % 7 == 6 and scheme != "coded" else None,
    )
    if kind == "simulated":
        return Network(kind, scenario)
    onset = {"detector": "onset", "spread_seconds": 0.6} if number % 4 == 2 else {}
    scripts = [
        script(sensor, *_stretch(rng), kind == "live", bool(onset)) for sensor in scenario.sensors
    ]
    return Network(kind, with_recordings(scenario, kind == "live", **onset), scripts)


def _stretch(rng):
    """A sensor's end and its gaps, of which the first is a late start."""
    starts = [rng.randrange(WINDOWS // 2) for _ in range(rng.randrange(4))]
    gaps = [(start, start + rng.choice([1, 5, 20, 30])) for start in starts]
    end = rng.choice([rng.randrange(10, 40), rng.randrange(40, WINDOWS), WINDOWS])
    return end, [(0, rng.choice([0, 0, 3, 25])), *gaps]


@cache
def undisturbed(net):
    run = net.paced().start_all()
    return run, run.finish()


@cache
def true_statistics(net):
    if net.scripts:
        return [each.statistics for each in net.scripts]
    scenario = net.scenario
    sensors = (SimulatedSensor(s, scenario.settings, scenario.seed) for s in scenario.sensors)
    return [sensor.statistics(0, WINDOWS) for sensor in sensors]


@lru_cache(maxsize=4_096)
def true_false_alarm(net, reporters, rule):
    terms = []
    for rank, part in zip(reporters, rule.contributions, strict=True):
        variance = net.scenario.sensors[rank].noise_variance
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
    ranks, processes = range(len(run.roles.nodes)), run.network
    faults = ["crash", "restart", "restart", "fusion", "partition", "one way", "heal", "freeze"]
    fault, rank = rng.choice(faults), rng.choice(ranks)
    if fault in ("crash", "restart"):
        processes.remove(rank)
    if fault == "restart":
        processes.start_node(rank)
    if fault == "fusion" and processes.fusion is None:
        run.start_fusion()
    elif fault == "fusion":
        run.kill_fusion()
        log = run.folder / "decisions.csv"
        os.truncate(log, max(log.stat().st_size - rng.choice([0, 1, 9]), 0))
    if fault == "partition":
        side = set(rng.sample(ranks, rng.randint(1, len(ranks) - 1)))
        run.separate(side, set(ranks) - side | set(rng.choice([[], [FUSION]])))
    if fault == "one way":
        run.cut.add(tuple(rng.sample([FUSION, *ranks], 2)))
    if fault == "heal":
        run.cut.clear()
    if fault == "freeze":
        rank = rng.choice([FUSION, *ranks])
        processes.thaw(rank) if rank in processes.frozen else processes.freeze(rank)


def repair(run, gone):
    run.cut.clear()
    for rank in set(range(len(run.roles.nodes))) - set(run.network.nodes):
        run.network.start_node(rank)
    run.network.remove(gone)
    if run.network.fusion is None:
        run.start_fusion()


def check_decisions(net, decisions, zero):
    """The budget, the capacity and the false-alarm target hold, and the cells are the true ones."""
    scenario, plan, rule = net.scenario, decisions.plan, decisions.rule
    settings = scenario.settings
    coded, measured = settings.scheme == "coded", settings.detector == "onset"
    assert math.fsum(m.power for m in plan.members.values()) <= settings.power_budget
    if not measured:
        assert true_false_alarm(net, decisions.reporters, rule) <= settings.false_alarm
    expected = np.zeros(len(decisions.statistics))
    for rank, part, sent in zip(
        decisions.reporters, rule.contributions, decisions.cells, strict=True
    ):
        energies = true_statistics(net)[rank][zero + decisions.first : zero + decisions.stop]
        assert not np.isnan(energies).any(), "a window was reported that the sensor never had"
        cells = np.digitize(energies, part.quantizer.edges)
        # A frame that is full sends a lower cell.
        assert (sent <= cells if coded else sent == cells).all(), "the wrong quantizer or window"
        expected += part.weight * part.quantizer.levels[sent]
        for window in () if coded else (decisions.first, decisions.stop - 1):
            period = window // (settings.fade_every or sys.maxsize)
            gain = faded_gain(scenario.sensors[rank], period, scenario.seed)
            capacity = math.log2(1 + plan.members[rank].power * gain**2 / 0.1) / 2
            assert part.quantizer.bits <= capacity + 1e-9
    assert measured or np.allclose(decisions.statistics, expected)


def decided_windows(run):
    return {w for d in run.decisions if d.reporters for w in range(d.first, d.stop)}


def owed_windows(net, run, firsts, zero):
    """What a complete run must have decided: all that an undisturbed one does, if it was there.

    A live sensor has nothing from before its latest start.
    """
    calm, _ = undisturbed(net)
    if net.kind != "live":
        return decided_windows(calm)
    calm_zero = round(calm.fusion.origin / WINDOW_SECONDS)
    if net.scenario.settings.fade_every and zero != calm_zero:
        return set()  # other windows have each fade
    return {
        window + calm_zero - zero
        for d in calm.decisions
        for window in range(d.first, d.stop)
        if any(window + calm_zero >= max(firsts.get(r, math.inf), zero) for r in d.reporters)
    }


def run_schedule(seed, folder):
    block, place = divmod(seed, SCHEDULES_PER_NETWORK * NETWORKS_AT_ONCE)
    net = network(block * NETWORKS_AT_ONCE + place % NETWORKS_AT_ONCE)
    rng, settings = random.Random(seed), net.scenario.settings
    weather = Weather(rng)
    # In some schedules a node never comes back, and the fusion center must give up on it.
    gone = rng.randrange(len(net.scenario.sensors)) if rng.random() < 0.2 else None
    patience = None if gone is None else 30.0
    run = net.paced(folder, weather, rng.random() < 0.8, patience).start_all()
    while run.network.now < FAULT_SECONDS and not run.fusion.over:
        inflict(run, rng)
        run.run_for(rng.choice([0.004, 0.02, 0.5, 3.0]) * rng.random())

    weather.calm()
    for rank in list(run.network.frozen):
        run.network.thaw(rank)
    run.run_for(5)
    # A fade or a rest may have come just now; it settles within a few messages.
    for _ in range(8):
        if not all(node.announcement for node in run.network.nodes.values()):
            run.run_for(0.13)
    assert math.fsum(run.settled_powers().values()) <= settings.power_budget
    if not run.fusion.over:
        repair(run, gone)
    summary = run.finish(within=240)
    check_run(net, run, summary, repaired=gone is None)
    return summary["complete"]


def check_run(net, run, summary, repaired):
    zero = round((run.fusion.origin or 0) / WINDOW_SECONDS)
    for decisions in run.decisions:
        check_decisions(net, decisions, zero)
    with (run.folder / "decisions.csv").open() as log:
        rows = list(csv.DictReader(log))
    assert [int(row["window"]) for row in rows] == list(range(len(rows)))
    epochs = [int(row["epoch"]) for row in rows]
    assert epochs == sorted(epochs)
    assert summary["complete"] == (run.fusion.shortfall is None)
    # Only a live network goes on without a node that it need not give up on.
    assert summary["complete"] or net.kind == "live" or not repaired
    if summary["complete"] and net.scenario.settings.backlog > WINDOWS:
        decided = {window for window, row in enumerate(rows) if int(row["reporting"])}
        assert not owed_windows(net, run, run.network.firsts, zero) - decided
    if summary["complete"] and not net.scripts:
        assert len(rows) == WINDOWS
    if repaired and not net.scripts and run.network.now > 20:
        assert powers(summary) == powers(undisturbed(net)[1])


@pytest.mark.parametrize("number", range(NETWORKS_AT_ONCE))
def test_an_undisturbed_run_is_complete_and_decides_all_that_anyone_can_report(number):
    net = network(number)
    run, summary = undisturbed(net)
    zero = round((run.fusion.origin or 0) / WINDOW_SECONDS)
    held = [each.held for each in net.scripts] if net.scripts else [range(WINDOWS)] * 9
    # With the whole budget to itself, a sleeper on a steady channel wakes if it can afford a bit.
    settings = net.scenario.settings
    steady = settings.scheme == "fitted" and not settings.fade_every
    able = [
        rank
        for rank, sensor in enumerate(net.scenario.sensors)
        if steady and 0.3 / sensor.gain**2 < settings.power_budget
    ]
    ends = [len(statistics) for statistics in true_statistics(net)]
    assert (summary["complete"], summary["measured"]["windows"]) == (True, max(ends) - zero)
    for d in run.decisions:
        for window in () if d.reporters else range(d.first + zero, d.stop + zero):
            owing = {*d.plan.transmitters, *d.plan.resting, *able}
            assert not any(window in held[rank] for rank in owing)


@pytest.mark.parametrize("seed", sorted({*range(SCHEDULES), *RARE_SEEDS}))
def test_the_invariants_hold_through_any_schedule(seed, tmp_path):
    run_schedule(seed, tmp_path)


def main(count, first=0):
    outcomes = []
    for seed in range(first, first + count):
        with tempfile.TemporaryDirectory() as folder:
            try:
                outcomes.append(run_schedule(seed, Path(folder)))
            except Exception:
                print(f"seed {seed}: {traceback.format_exc(limit=-1)}", flush=True)
    failed, short = count - len(outcomes), outcomes.count(False)
    print(f"{count} schedules: {failed} failed; {short} ended as incomplete, and said so")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
