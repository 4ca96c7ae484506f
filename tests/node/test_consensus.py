import dataclasses
import json
import math
import random

import networkx as nx
import numpy as np
import pytest

from sensemble import allocate as central
from sensemble import load_scenario
from sensemble.allocation.demand import UNREACHABLE, SmoothDemand, StepDemand
from sensemble.allocation.optimum import optimal_powers
from sensemble.node.solvers import averaging
from tests.node.test_solvers import MOST_ROUNDS, listed
from tests.support.conversations import Talk, on_graph
from tests.support.network import Paced, drawn

GRAPHS = {
    "pair": nx.path_graph(2),
    "star": nx.star_graph(12),
    "line": nx.path_graph(9),
    "torus": nx.grid_2d_graph(2, 2, periodic=True),
    "barbell": nx.barbell_graph(5, 1),
    "complete": nx.complete_graph(6),
}


def agreed(talk):
    """The one agreement that all reached, and their powers."""
    settled = talk.run()
    (agreement,) = {each.agreement for each in settled}
    assert agreement.size == len(settled)
    return agreement, [each.power for each in settled]


def worth(demands, powers):
    """It fails unless each power is exactly one of that node's options."""
    return sum(d.values[d.powers.tolist().index(p)] for d, p in zip(demands, powers, strict=True))


def assert_optimal(talk, budget, at_least=0.99):
    agreement, powers = agreed(talk)
    price, best = optimal_powers(talk.demands, budget)
    assert math.fsum(powers) <= budget * (1 + 1e-12)
    if isinstance(talk.demands[0], SmoothDemand):
        assert powers == pytest.approx(best, rel=1e-6, abs=1e-12 * budget)
        assert agreement.price == pytest.approx(price, rel=1e-9)
    else:
        assert worth(talk.demands, powers) >= at_least * worth(talk.demands, best)
    return agreement


@pytest.mark.parametrize("name", ["ring10", "intel_lab", "grid100", "identical12", "rare_alarm4"])
def test_the_shared_cases_reach_their_optimum_in_half_the_rounds_allowed(shared, name):
    scenario = load_scenario(shared / f"cases/{name}.toml").replace(solver="consensus")
    expected = json.loads((shared / "cases/expected.json").read_text())[name]
    agreement, powers = agreed(Talk(scenario.replace(scheme="paper")))
    assert powers == pytest.approx(expected["paper"]["power"], rel=1e-6)
    fitted = assert_optimal(Talk(scenario), scenario.settings.power_budget)
    assert max(agreement.rounds, fitted.rounds) <= MOST_ROUNDS.get(name, 500) / 2


@pytest.mark.parametrize("scheme", ["fitted", "paper"])
@pytest.mark.parametrize("shape", GRAPHS)
def test_any_graph_reaches_the_optimum(shape, scheme):
    graph = GRAPHS[shape]
    scenario = drawn(len(graph), len(shape), scheme=scheme, solver="consensus", power_budget=2.0)
    assert_optimal(Talk(on_graph(scenario, graph)), 2.0)


@pytest.mark.parametrize("scheme", ["fitted", "paper"])
@pytest.mark.parametrize("budget", [1.0, 1e20])
@pytest.mark.parametrize(
    "nodes",
    [
        [{}],
        [{"gain": 0}, {}, {"gain": 2}],
        [{"noise_variance": 10.0**k} for k in (-12, -6, 0, 6, 12)],
        [{"noise_variance": 1e-12}] * 3,
        [{"noise_variance": 1e12}] * 3,
        [{"gain": 10.0**k} for k in (-6, 0, 6)],
    ],
    ids=["one node", "zero gain", "all variances", "tiny variances", "huge variances", "all gains"],
)
def test_extreme_networks_reach_the_optimum(nodes, budget, scheme):
    scenario = listed(nodes, scheme=scheme, power_budget=budget, solver="consensus")
    assert_optimal(Talk(scenario), budget)


@pytest.mark.parametrize("solver", ["consensus", "search", "flood"])
def test_demands_with_tens_of_cheap_options_are_met(solver):
    rng, demands = np.random.default_rng(3), []
    for count in (64, 3, 40, 0, 9, 64, 17):
        powers = np.append(0, np.sort(rng.uniform(0, 1, count)))
        ripple = rng.uniform(0.98, 1, count + 1)
        demands.append(StepDemand(powers, rng.uniform(0.5, 2) * np.log1p(9 * powers) * ripple))
    assert_optimal(Talk(drawn(7, solver=solver), demands), 1.0, at_least=0.995)


@pytest.mark.parametrize("idle", [SmoothDemand(0.0, UNREACHABLE), StepDemand(*np.zeros((2, 1)))])
def test_a_group_that_bids_for_nothing_spends_nothing(idle):
    agreement, powers = agreed(Talk(drawn(3, solver="consensus"), [idle] * 3))
    assert (agreement.price, powers) == (0, [0, 0, 0])


def test_identical_nodes_spend_a_budget_that_fits_exactly():
    scenario = listed([{}] * 60, power_budget=23 * 0.3, links="star", solver="consensus")
    assert sorted(agreed(Talk(scenario))[1]) == [0] * 37 + [0.3] * 23


def test_the_built_in_network_trades_a_bit_to_reach_the_knapsack():
    scenario = load_scenario("sensemble/scenario/built_in.toml")
    assert scenario.settings.solver == "consensus"
    assert agreed(Talk(scenario))[1] == [node.power for node in central(scenario).nodes]


@pytest.mark.parametrize("solver", ["consensus", "search", "equal"])
@pytest.mark.parametrize(("known", "share"), [(16, 0.25), (3, 1.0)])
def test_a_group_keeps_to_its_share_and_never_passes_the_budget(solver, known, share):
    scenario = drawn(4, scheme="paper", solver=solver)
    _, powers = agreed(Talk(scenario, change=lambda rank: {"nodes": known}))
    assert math.fsum(powers) == pytest.approx(share)


@pytest.mark.parametrize("solver", ["consensus", "search"])
def test_nodes_that_differ_on_the_budget_during_an_update_keep_to_the_least(solver):
    scenario = drawn(4, scheme="paper", solver=solver, power_budget=2.0)
    settings = dataclasses.replace(scenario.settings, lasting=True)
    poorer = dataclasses.replace(settings, power_budget=1.0)
    talk = Talk(scenario, change=lambda rank: {"settings": poorer if rank == 2 else settings})
    assert math.fsum(agreed(talk)[1]) == pytest.approx(1.0)


def test_time_zero_is_agreed_before_any_node_has_a_demand():
    talk = Talk(drawn(5, solver="consensus", links="line"), starts=[9.0, None, 8.5, 7.25, 11.0])
    demands, talk.demands = talk.demands, [None] * 5
    assert talk.run() == [None] * 5
    assert [node.origin for node in talk.nodes] == [7.25] * 5
    talk.demands = demands
    assert_optimal(talk, 1.0)


def test_only_the_traces_depend_on_the_masks_and_they_draw_together():
    scenario = drawn(scheme="paper", solver="consensus")
    one, other = (Talk(scenario, change=lambda r, k=k: {"secret": f"{k}{r}"}).run() for k in "ab")
    assert [(s.agreement, s.power) for s in one] == [(s.agreement, s.power) for s in other]
    assert one[0].trace != other[0].trace
    prices = np.array([[price for _, price, _ in each.trace] for each in one])
    spread = np.ptp(prices, axis=0) / one[0].agreement.price
    assert spread[:3].max() > 0.1
    assert spread[-1] == 0
    assert one[3].trace[-1] == (one[3].agreement.rounds, prices[0, -1], pytest.approx(1.0))


def test_a_check_that_comes_too_early_is_not_believed(monkeypatch):
    monkeypatch.setattr(averaging, "_CLOSE", 500.0)
    assert_optimal(Talk(drawn(6, scheme="paper", solver="consensus")), 1.0)


def test_cpus_that_round_the_averages_differently_still_agree_to_the_bit():
    rng = np.random.default_rng(0)

    def perturbed(sender, receiver, message):
        values = np.frombuffer(message.values).copy()
        if len(values) > 20:  # not the roll call; and the last three are only ever copied
            values[:-3] *= 1 + rng.integers(-2, 3, len(values) - 3) * 2.0**-52
        return message._replace(values=values.tobytes())

    scenario = drawn(6, scheme="paper", solver="consensus")
    assert agreed(Talk(scenario, tamper=perturbed)) == agreed(Talk(scenario))


def settled_under(wire):
    run = Paced(drawn(7, solver="consensus"), 0, wire=wire)
    for rank in range(7):
        run.network.start_node(rank)
    while not all(node.announcement for node in run.network.nodes.values()):
        run.network.step()
    found = [node.announcement for node in run.network.nodes.values()]
    return run.network.now, [(each.agreement, each.power, each.trace) for each in found]


def test_delays_change_nothing_and_the_stated_rounds_are_the_real_ones():
    rng, hop = random.Random(1), 2**-10
    seconds, steady = settled_under(lambda *_: [hop])
    assert seconds / hop == steady[0][0].rounds
    assert settled_under(lambda *_: [rng.uniform(0, 0.004)])[1] == steady
