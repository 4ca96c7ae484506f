"""The rule for real sensors, against enumeration and Monte Carlo."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sensemble.decision.field import Scored, fuse, held, held_masses, quorum, summed, votes_of
from sensemble.decision.field_measured import Frequencies
from sensemble.decision.field_modelled import rule_for
from sensemble.decision.quantizer import separating_edges
from sensemble.detectors import onset
from sensemble.detectors.base import Noise, Windowing
from sensemble.detectors.energy import EnergyLaw
from sensemble.detectors.measured import Reference, TrailingMean
from sensemble.recording import Recording
from sensemble.schemes.base import Transmitter
from sensemble.settings import Settings
from tests.support.oracle import cell_probabilities, is_plausible


@pytest.mark.parametrize("least", [1, 2, 3, 4])
@pytest.mark.parametrize("target", [0.3, 1e-2, 1e-5])
def test_the_rate_of_a_capped_sum_is_that_of_every_pattern(least, target):
    rng, parts = np.random.default_rng(least), []
    for cells in (2, 4, 4, 3, 8):
        masses = rng.dirichlet(0.3 ** np.arange(cells) * 30, 2)
        tails = np.cumsum(masses[0, :0:-1])[::-1]
        scores = np.append(0, np.cumsum(rng.random(cells - 1)))
        parts.append(Scored(np.arange(cells - 1.0), scores, masses, votes_of(tails)))
    total = summed(parts, least)
    rule = total.rule(total.law.at_target(target), hold=1)
    patterns = np.array([*itertools.product(*(range(len(p.scores)) for p in parts))], np.uint8).T
    alarms = fuse(rule, patterns, patterns.shape[1]) > rule.point.threshold
    chances = np.prod([p.masses[:, cells] for p, cells in zip(parts, patterns, strict=True)], 0)
    assert chances @ alarms == pytest.approx([rule.point.false_alarm, rule.point.detection])
    assert rule.point.false_alarm <= target
    assert not alarms[np.count_nonzero(patterns, axis=0) < least].any()
    if alarms.any():
        assert quorum(rule)[0] == np.count_nonzero(patterns[:, alarms], axis=0).min()


@given(st.lists(st.integers(0, 255), min_size=1), st.integers(1, 40))
def test_a_held_cell_is_the_highest_of_its_span(cells, hold):
    expected = [max(cells[max(k - hold + 1, 0) : k + 1]) for k in range(len(cells))]
    assert held(np.array(cells, np.uint8), hold).tolist() == expected


def test_held_masses_match_a_monte_carlo():
    masses = np.array([[0.9, 0.07, 0.03], [0.2, 0.3, 0.5]])
    rng = np.random.default_rng(0)
    noise = rng.choice(3, (50_000, 6), p=masses[0])
    signal = np.column_stack((noise[:, 1:], rng.choice(3, 50_000, p=masses[1])))
    for draws, expected in zip((noise, signal), held_masses(masses, 6), strict=True):
        for cell, mass in enumerate(expected):
            assert is_plausible(np.mean(draws.max(axis=1) == cell), 50_000, mass)


def senders(dofs, snr, bits=2):
    laws = [EnergyLaw(1.0 + k, dof, snr) for k, dof in enumerate(dofs)]
    return [Transmitter(law, tuple(separating_edges(law.guarded(), bits))) for law in laws]


@pytest.mark.parametrize("snr_db", [-3, 3, 10, 30])
def test_like_sensors_get_like_influence(snr_db):
    nodes = senders([180, 195, 200, 215], 10 ** (snr_db / 10))
    weights = [p.weight for p in rule_for(nodes, Settings(1, 1e-5), 4, real=True).contributions]
    assert max(weights) < 1.3 * min(weights)


@pytest.mark.parametrize("dof", [60, 300, 5_000, 2e6])
@pytest.mark.parametrize("bits", [1, 2, 3])
def test_spare_margin_keeps_a_drift_from_alarming(dof, bits):
    nodes = senders([dof] * 3, 2.0, bits)
    rule = rule_for(nodes, Settings(1, 0.01), 3, real=True)
    patterns = np.array([*itertools.product(range(2**bits), repeat=3)], np.uint8).T
    alarms = fuse(rule, patterns, patterns.shape[1]) > rule.point.threshold
    drifted = [
        cell_probabilities(part.quantizer.edges, node.law.scale * 10**0.02, dof, 0)[cells]
        for node, part, cells in zip(nodes, rule.contributions, patterns, strict=True)
    ]
    assert np.prod(drifted, axis=0) @ alarms < 1e-4
    assert rule.point.detection > 0.999


@pytest.mark.parametrize("least", [1, 2, 3, 5])
@pytest.mark.parametrize(("snr", "bits", "hold"), [(0.2, 1, 1), (0.5, 2, 1), (2, 3, 9), (30, 2, 4)])
def test_just_min_sensors_make_an_alarm_whatever_the_signal(least, snr, bits, hold):
    nodes = senders([12, 20, 30, 40, 50, 90], snr, bits)
    rule = rule_for(nodes, Settings(1, 1e-4, min_sensors=least), 6, real=True, hold=hold)
    assert quorum(rule) == (least, least)
    assert 0 < rule.point.false_alarm <= 1e-4


@given(st.integers(0, 999), st.integers(1, 30) | st.integers(60, 90), st.sets(st.integers(1, 149)))
def test_a_trailing_mean_is_that_of_the_windows_before(seed, span, cuts):
    rng = np.random.default_rng(seed)
    values = rng.exponential(size=150) * np.where(rng.random(150) < 0.02, 1e60, 1)
    values[rng.random(150) < 0.1] = values[60 : 60 + seed % 40] = np.nan
    trailing, starts = TrailingMean(span), sorted({0, *cuts})
    parts = np.split(values, starts[1:])
    means = np.concatenate([trailing.before(*pair) for pair in zip(starts, parts, strict=True)])
    expected, recent, latest = np.full(150, np.nan), [], -999
    for k in np.flatnonzero(~np.isnan(values)):
        recent = recent if k - latest <= span + 1 else []
        expected[k] = np.mean(recent[-span:]) if len(recent) >= min(span, 10) else np.nan
        recent, latest = [*recent, values[k]], k
    np.testing.assert_allclose(means, expected, rtol=1e-12)


@pytest.mark.parametrize("law", [stats.norm(), stats.expon(), stats.poisson(2)])
def test_a_score_is_passed_no_more_often_than_it_says(law):
    rng = np.random.default_rng(1)
    draws = law.rvs((400, 350), random_state=rng).astype(float)
    scores = np.concatenate([Reference(row[:300]).scores(row[300:]) for row in draws])
    for tail in (0.3, 0.05, 0.005):
        assert np.mean(scores > -np.log(tail)) < 1.25 * tail


@pytest.mark.parametrize("witnessed", [True, False])
def test_frequent_bursts_keep_their_score_only_where_others_can_witness_them(witnessed):
    energies = np.random.default_rng(3).chisquare(100, 4_000)
    energies[40::80] *= 100
    known = Windowing(1e3, False, 0.1, 100, 0), Recording("-", live=True), Settings(1, 1e-6)
    noise = Noise(energies[:50], energies[:50], (0, 5), False, 2.0, *known, witnessed)
    scores = onset.DETECTOR.fit(noise).tracker.follow(50, energies[50:], energies[50:])[1]
    assert (scores[70::80].min() > 50) == witnessed


def test_a_sensor_that_turns_restless_is_noticed_however_long_it_was_calm():
    frequencies, rng = Frequencies(np.array([0.01]), 200_000, 1), np.random.default_rng(2)
    for _ in range(4):
        frequencies.count((rng.random(64) < 0.5).astype(np.uint8), np.ones(64, bool))
        frequencies.settle()
    assert 0.25 < frequencies.tails[0] < 0.6
