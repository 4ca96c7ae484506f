import itertools
import json
import math
import struct

import numpy as np
import pytest

from sensemble import allocate as central
from sensemble import build_scenario, load_scenario
from sensemble.errors import RunError
from sensemble.node.solvers import flood
from sensemble.protocol.codec import encode
from sensemble.protocol.messages import FUSION, Announcement, Gossip, NeighbourHeartbeat
from tests.support.network import Paced, drawn, powers, simulate
from tests.support.oracle import general_optimum, summary_rate

TOPOLOGIES = ["ring", "line", "star", "grid", "complete", "random-geometric"]
MOST_ROUNDS = {"ring10": 250, "intel_lab": 600, "grid100": 800}


@pytest.fixture(scope="module")
def cases(shared):
    expected = json.loads((shared / "cases/expected.json").read_text())
    return [(name, load_scenario(shared / f"cases/{name}.toml"), e) for name, e in expected.items()]


def listed(nodes, **keys):
    nodes = [{"name": f"n{k}", "snr_db": -4, **node} for k, node in enumerate(nodes)]
    return build_scenario(**{"false_alarm": 0.1, "window_samples": 10, "node": nodes} | keys)


def assert_within_limits(summary, scenario):
    assert math.fsum(powers(summary)) <= scenario.settings.power_budget
    assert summary["predicted"]["false_alarm"] <= scenario.settings.false_alarm
    for node, sensor in zip(summary["nodes"], scenario.sensors, strict=True):
        capacity = math.log2(1 + node["power"] * sensor.gain**2 / sensor.channel_noise) / 2
        assert node["bits"] <= capacity + 1e-12


def test_paper_reaches_the_reference_optimum(cases):
    for name, scenario, expected in cases:
        summary = simulate(scenario.replace(scheme="paper"))
        assert powers(summary) == pytest.approx(expected["paper"]["power"], rel=1e-6)
        assert summary["allocation"]["rounds"] <= MOST_ROUNDS.get(name, 250)
        assert_within_limits(summary, scenario)


def test_fitted_reaches_the_reference_knapsack(cases):
    for name, scenario, expected in cases:
        summary = simulate(scenario)
        assert summary["predicted"]["detection"] >= 0.99 * expected["fitted"]["detection"]
        assert summary["allocation"]["rounds"] <= MOST_ROUNDS.get(name, 250)
        assert_within_limits(summary, scenario)
        for key, signal in (("false_alarm", False), ("detection", True)):
            assert summary["predicted"][key] == pytest.approx(
                summary_rate(summary, scenario, signal)
            )


@pytest.mark.parametrize("budget", [0.01, 0.1, 1, 10, 100, 1000])
def test_paper_agrees_with_a_general_solver_at_any_budget(budget):
    scenario = drawn(12, seed=7, scheme="paper", power_budget=budget)
    found = powers(simulate(scenario))
    assert found == pytest.approx([node.power for node in central(scenario).nodes], rel=1e-9)
    assert found == pytest.approx(general_optimum(scenario), abs=1e-6 * budget)


@pytest.mark.parametrize("seed", range(12))
def test_fitted_comes_close_to_the_exact_knapsack_on_any_draw(seed):
    scenario = drawn(5 + 4 * seed, seed, power_budget=1 + seed % 4, links=TOPOLOGIES[seed % 4])
    summary = simulate(scenario)
    assert summary["predicted"]["detection"] >= 0.99 * central(scenario).detection
    assert_within_limits(summary, scenario)


@pytest.mark.parametrize("scheme", ["fitted", "paper"])
@pytest.mark.parametrize("solver", ["flood", "equal"])
def test_the_other_solvers_give_the_central_answer(scheme, solver):
    scenario = drawn(scheme=scheme, solver=solver, power_budget=3.0)
    assert powers(simulate(scenario)) == pytest.approx([n.power for n in central(scenario).nodes])


@pytest.mark.parametrize("scheme", ["fitted", "paper"])
@pytest.mark.parametrize(
    "nodes",
    [
        [{}],
        [{"gain": 0}, {}, {"gain": 2}],
        [{"noise_variance": 10.0**k} for k in (-12, -6, 0, 6, 12)],
        [{"noise_variance": 1e-12}] * 3,
        [{"noise_variance": 1e12}] * 3,
    ],
    ids=["one node", "a zero gain", "all variances", "tiny variances", "huge variances"],
)
@pytest.mark.parametrize("budget", [1.0, 1e20])
def test_extreme_networks_reach_the_optimum(scheme, nodes, budget):
    scenario = listed(nodes, scheme=scheme, power_budget=budget)
    summary, optimum = simulate(scenario, 16), central(scenario)
    assert sorted(powers(summary)) == pytest.approx(sorted(node.power for node in optimum.nodes))
    assert max(node["bits"] for node in summary["nodes"]) <= 8
    assert_within_limits(summary, scenario)


def test_identical_nodes_spend_a_budget_that_fits_exactly():
    summary = simulate(listed([{}] * 150, power_budget=70 * 0.3, links="star"))
    assert [node["bits"] for node in summary["nodes"]] == [1] * 70 + [0] * 80


@pytest.mark.parametrize("links", TOPOLOGIES)
def test_all_nodes_end_on_one_price_and_round_without_the_fusion_center(links):
    run = Paced(drawn(9, links=links), 0)
    for rank in range(9):
        run.network.start_node(rank)
    run.run_for(0.4)
    agreements = {node.announcement.agreement for node in run.network.nodes.values()}
    assert [agreement.size for agreement in agreements] == [9]


@pytest.mark.parametrize("links", TOPOLOGIES)
@pytest.mark.parametrize("scheme", ["fitted", "paper"])
def test_the_stated_rounds_are_those_that_a_unit_delay_takes(links, scheme):
    hop, scenario = 2**-10, drawn(11, links=links, scheme=scheme)
    run = Paced(scenario, 0, wire=lambda *_: [hop])
    for rank in range(11):
        run.network.start_node(rank)
    while not all(node.announcement for node in run.network.nodes.values()):
        run.network.step()
    stated = run.network.nodes[0].announcement.agreement.rounds
    assert stated - 1 <= run.network.now / hop <= stated


def test_gossip_goes_only_to_neighbours_and_carries_no_parameter():
    scenario, sent = drawn(scheme="paper", defaults={"channel_noise": 0.123}), []
    simulate(scenario, 64, wire=lambda *route: sent.append(route) or [0])
    between_nodes = [route for route in sent if FUSION not in route[:2]]
    assert {tuple(sorted(route[:2])) for route in between_nodes} == set(scenario.links)
    assert {type(route[2]) for route in between_nodes} == {NeighbourHeartbeat, Gossip}
    secrets = [
        struct.pack(order, value)
        for s in scenario.sensors
        for value in (s.gain, s.gain**2, s.channel_noise, s.noise_variance, s.snr, s.snr_db)
        for order in ("<d", ">d")
    ]
    gossip = b"".join(encode(route[2]) for route in between_nodes)
    announced = b"".join(encode(route[2]) for route in sent if type(route[2]) is Announcement)
    assert not any(secret in gossip for secret in secrets)
    assert any(secret in announced for secret in secrets), "the search would find one"


def algorithm_1(scenario):
    """The paper's iteration on a central sum: the powers, and how many iterations it took."""
    variance, snr, quality = np.array(
        [(s.noise_variance, s.snr, s.gain**2 / s.channel_noise) for s in scenario.sensors]
    ).T
    n, price, previous = scenario.settings.window_samples, 1e-8, None
    for k in range(1_000):
        reach = snr * 3 * math.sqrt(3) / (6 * variance * (1 + 2 * snr) * np.sqrt(quality * price))
        power = np.maximum(
            reach - 9 / (6 * n * variance**2 * (1 + 2 * snr) * quality) - 1 / quality, 0
        )
        if k and np.linalg.norm(power - previous) <= 1e-7 * np.linalg.norm(previous):
            return power, k + 1
        price += price / max(k, 1) * (power.sum() - scenario.settings.power_budget)
        previous = power
    raise AssertionError("no convergence")


def test_dual_ascent_follows_algorithm_1_step_for_step():
    scenario = drawn(scheme="paper", solver="dual-ascent", links="grid")
    summary, (expected, iterations) = simulate(scenario), algorithm_1(scenario)
    assert summary["allocation"]["iterations"] == iterations
    assert powers(summary) == pytest.approx(expected, rel=1e-5)
    assert_within_limits(summary, scenario)


@pytest.mark.parametrize(
    ("constants", "cause"),
    [
        ({"initial_price": 1e3, "step": 2}, "diverged: iteration 1 drove the price to -"),
        ({"initial_price": 1e3, "step": 0.1}, "all powers are zero"),
        ({"max_iterations": 3}, "stalled: after 3 iterations"),
        ({"initial_price": 1e-2, "step": 1e-9}, "over budget"),
    ],
)
def test_a_failure_of_algorithm_1_names_its_cause(constants, cause):
    scenario = drawn(4, scheme="paper", solver="dual-ascent", dual_ascent=constants)
    with pytest.raises(RunError, match=cause):
        simulate(scenario)


def test_nodes_whose_cpus_round_the_price_differently_are_still_one_group(monkeypatch):
    solved, ulps = flood.optimal_powers, itertools.count()

    def on_another_cpu(demands, share):
        price, found = solved(demands, share)
        return price + next(ulps) * np.spacing(price), found

    monkeypatch.setattr(flood, "optimal_powers", on_another_cpu)
    groups = simulate(drawn(solver="flood"))["allocation"]["groups"]
    assert [group["nodes"] for group in groups] == [10]
