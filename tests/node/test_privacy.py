"""What one node can work out about the others from all that its neighbours send it.

The observer is node 0 of a ring. It follows the protocol, and knows the graph and the code.
"""

import numpy as np
import pytest

from sensemble.node.solvers import averaging, bands
from sensemble.node.solvers.consensus import _Market
from tests.node.test_solvers import listed
from tests.support.conversations import Talk
from tests.support.network import drawn

NODES = 7
STRANGERS = range(2, NODES - 1)


def rows_of(messages):
    """The averaging rounds' messages; the roll call's are short."""
    return [np.frombuffer(values) for values in messages if len(values) > 160]


def first_numbers(talk):
    """Solve for the numbers that every node began its first pass with.

    A message of round t is a polynomial of degree t in the averaging matrix, applied to them. Its
    coefficients are fitted on the probe columns, whose first values are public.
    """
    ring = (np.roll(np.eye(NODES), 1, 0) + np.roll(np.eye(NODES), -1, 0)) / 2
    noise = averaging.hashlib.shake_128(b"probes").digest(16 * NODES)
    probes = np.frombuffer(noise, "<i2").reshape(NODES, 8)
    known = np.column_stack((probes - probes.mean(0), np.ones(NODES))) / 2
    equations, seen = [np.eye(NODES)[0]], [rows_of(talk.heard[1][0])[0]]
    for neighbour in (1, NODES - 1):
        for t, row in enumerate(rows_of(talk.heard[0][neighbour])[: NODES // 2]):
            powers = np.array([np.linalg.matrix_power(ring, k)[neighbour] for k in range(t + 1)])
            equations.append(np.linalg.lstsq((powers @ known).T, row[-12:-3])[0] @ powers)
            seen.append(row)
    digits = 2 * np.linalg.solve(equations, np.array(seen)[:, :-12]) + 32_768
    assert np.abs(digits - np.rint(digits)).max() < 1e-3, "the linear algebra is exact"
    return np.rint(digits).astype("<u2", order="C").view("<i8")


def attacked(scheme, monkeypatch, key="key"):
    """The powers that the observer reads for each node at each price, and the true ones."""
    truth, ask = {}, _Market.ask

    def spied(market, prices, powers, extra=None):
        truth.setdefault(market.averager._rank, np.minimum(powers, 2 * market.share))
        return ask(market, prices, powers, extra)

    scenario = drawn(NODES, scheme=scheme, solver="consensus", power_budget=8.0)
    with monkeypatch.context() as patch:
        patch.setattr(_Market, "ask", spied)
        talk = Talk(scenario, change=lambda rank: {"secret": f"{key}{rank}"})
        talk.run()
    read = first_numbers(talk)[:, : bands.BATCH] * (8.0 / (2**61 // NODES))
    return read[STRANGERS], np.array([truth[rank] for rank in STRANGERS])


@pytest.mark.parametrize("scheme", ["fitted", "paper"])
def test_without_masks_the_observer_reads_every_stranger_s_demand(scheme, monkeypatch):
    monkeypatch.setattr(averaging.Averager, "_masked", lambda self, mine: mine)
    read, truth = attacked(scheme, monkeypatch)
    assert truth.any()
    assert read == pytest.approx(truth, abs=1e-12)


@pytest.mark.parametrize("scheme", ["fitted", "paper"])
def test_with_masks_it_reads_uniform_noise(scheme, monkeypatch):
    from scipy.stats import kstest

    read, truth = attacked(scheme, monkeypatch)
    span = 2**63 * 8.0 / (2**61 // NODES)
    # No stranger alone, no price against the next, and no run of strangers short of them all.
    views = [(read, truth), (np.diff(read), np.diff(truth))]
    views.append((np.cumsum(read, 0)[:-1], np.cumsum(truth, 0)[:-1]))
    for seen, true in views:
        error = (seen - true).ravel() / (2 * span) % 1
        assert kstest(error, "uniform").pvalue > 1e-3
    assert not np.isclose(read, attacked(scheme, monkeypatch, "another key")[0]).any()


def test_with_search_the_same_observer_reads_strangers_gains_by_rank():
    scenario = drawn(NODES, solver="search")
    talk = Talk(scenario)
    talk.run()
    offers = np.concatenate([np.frombuffer(sent[-1]) for sent in talk.heard[0].values()])
    found = {int(rank): np.sqrt(3 * 0.1 / abs(change)) for rank, change, _ in offers.reshape(-1, 3)}
    exposed = [r for r in STRANGERS if found.get(r) == pytest.approx(scenario.sensors[r].gain)]
    assert len(exposed) >= 2


def test_what_travels_by_max_consensus_does_not_depend_on_any_parameter():
    def in_the_clear(seed):
        talk = Talk(drawn(NODES, seed, scheme="paper", solver="consensus"))
        talk.run()
        heard = talk.heard[0][1]
        roll_call = [heard[0][32:], *(values for values in heard[1:] if len(values) <= 160)]
        return roll_call, [row[-12:-1].tolist() for row in rows_of(heard)[:20]]

    assert in_the_clear(1) == in_the_clear(2)


def test_a_tie_is_not_broken_by_rank():
    def winners(prefix):
        nodes = [{"name": f"{prefix}{k}"} for k in range(6)]
        settled = Talk(listed(nodes, power_budget=0.9, solver="consensus", links="star")).run()
        return tuple(bool(each.power) for each in settled)

    assert len({winners(prefix) for prefix in "abcd"}) > 2
