import numpy as np
import pytest
from scipy import optimize, special, stats

from sensemble.channel import Channel
from sensemble.decision.quantizer import separating_edges, separation, trimmed_edges
from sensemble.detectors.energy import EnergyLaw
from sensemble.detectors.matched import MatchedLaw
from sensemble.schemes.base import scheme_of
from sensemble.settings import MAX_BITS, Settings
from tests.support.oracle import cell_probabilities

FITTED = Settings(1.0, 0.1, 10)
PAPER = Settings(1.0, 0.1, 10, scheme="paper")


def edges_for(law, bits, settings):
    return scheme_of(settings).edges(law, bits, Channel(1.0, 1.0), settings)


def quantizer_for(law, edges, trim, settings):
    return scheme_of(settings).quantizer(law, edges, trim, settings)


@pytest.mark.parametrize(
    ("dof", "snr", "bits"), [(10, 0.4, 1), (10, 0.4, 2), (2, 3.0, 2), (50, 1.0, 3), (5, 0.01, 1)]
)
def test_a_general_optimiser_finds_no_better_cells(dof, snr, bits):
    def distance(edges):
        noise, signal = (cell_probabilities(np.sort(edges), 1, dof, s) for s in (0, snr))
        return -np.log(np.sqrt(noise * signal).sum())

    start = stats.chi2.ppf(np.arange(1, 2**bits) / 2**bits, dof) * (1 + snr / 2)
    best = optimize.minimize(lambda e: -np.log(distance(e)), start, method="L-BFGS-B")
    assert separation(EnergyLaw(1, dof, snr), bits) == pytest.approx(distance(best.x), rel=1e-3)


def test_many_bits_keep_all_of_the_matched_filters_distance():
    assert separation(MatchedLaw(0.1, 10, 0.4), 8) == pytest.approx(10 * 0.4 / 8, rel=1e-3)


@pytest.mark.parametrize("kind", [EnergyLaw, MatchedLaw])
@pytest.mark.parametrize("dof", [1, 10, 1e7])
@pytest.mark.parametrize("snr", [1e-6, 0.4, 1e20])
def test_each_bit_adds_cells_and_value(kind, dof, snr):
    law = kind(1e-12, dof, snr)
    assert np.all(np.diff([separation(law, bits) for bits in range(1, MAX_BITS + 1)]) > 0)
    assert np.all(np.diff(separating_edges(law, MAX_BITS)) > 0)


def test_a_level_is_its_cells_mean_energy_without_signal():
    law, noise = EnergyLaw(0.2, 10, 0.4), stats.chi2(10, scale=0.2)
    quantizer = quantizer_for(law, edges_for(law, 2, FITTED), -0.7, FITTED)
    bounds = [0, *quantizer.edges, np.inf]
    means = [noise.expect(lb=bounds[k], ub=bounds[k + 1], conditional=True) for k in range(4)]
    assert quantizer.levels == pytest.approx(means)


def test_the_trim_shifts_the_log_odds_of_every_edge():
    law = EnergyLaw(1.0, 10, 0.4)
    edges = edges_for(law, 3, FITTED)
    trimmed = quantizer_for(law, edges, -2.5, FITTED).edges
    before, after = (special.logit(stats.chi2.sf(each, 10)) for each in (edges, trimmed))
    assert after - before == pytest.approx(-2.5)


@pytest.mark.parametrize(
    ("law", "low"), [(EnergyLaw(0.1, 10, 0.4), 0), (MatchedLaw(0.1, 10, 0.4), -2.8)]
)
def test_the_papers_quantizer_is_uniform_over_twice_the_half_range(law, low):
    quantizer = quantizer_for(law, edges_for(law, 2, PAPER), 0.0, PAPER)
    assert quantizer.edges - low == pytest.approx([1.5, 3.0, 4.5])
    assert quantizer.levels - low == pytest.approx([0.75, 2.25, 3.75, 5.25])
    assert quantizer.cells(np.array([-9, low + 2, 1e9])).tolist() == [0, 1, 3]


@pytest.mark.parametrize("bits", [1, 3, 7, 8])
@pytest.mark.parametrize("windows", [1, 5_000])
def test_a_cell_is_the_number_of_edges_below_the_statistic(bits, windows):
    law = EnergyLaw(1.0, 10, 0.4)
    quantizer = quantizer_for(law, edges_for(law, bits, FITTED), 0.0, FITTED)
    rng = np.random.default_rng(0)
    statistics = rng.choice([*quantizer.edges, *rng.uniform(0, 80, 500)], windows)
    expected = (statistics[:, None] > quantizer.edges).sum(axis=1)
    assert np.array_equal(quantizer.cells(statistics), expected)


@pytest.mark.parametrize("trim", [-30.0, 2.0])
def test_a_trim_leaves_an_edge_beyond_the_noises_reach_where_it_is(trim):
    edges = np.array([3.0, 660.0, 700.0, 1e5])
    moved = trimmed_edges(EnergyLaw(0.5, 2, 1.0), edges, trim)
    assert moved[1] == pytest.approx(660 - trim)
    assert moved[2:].tolist() == [700.0, 1e5]
