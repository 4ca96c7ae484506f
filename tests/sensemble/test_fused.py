import numpy as np
import pytest
from scipy import optimize, stats

from sensemble.decision.fused import Term, fused_law
from tests.support.oracle import enumerated_rate


def random_terms(seed, count, most_bits=2):
    rng = np.random.default_rng(seed)
    sizes = 2 ** rng.integers(1, most_bits + 1, count)
    return [Term(np.sort(rng.uniform(0, 3, n)), rng.dirichlet(np.full(n, 4), 2)) for n in sizes]


def true_rate(terms, threshold, hypothesis):
    return enumerated_rate([(term.values, term.masses[hypothesis]) for term in terms], threshold)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("target", [0.3, 1e-2, 1e-9])
def test_the_threshold_is_the_lowest_that_holds_the_target(seed, target):
    terms = random_terms(seed, 6)
    law = fused_law(terms)
    point = law.at_target(target)
    assert point.false_alarm == pytest.approx(true_rate(terms, point.threshold, 0))
    assert point.detection == pytest.approx(true_rate(terms, point.threshold, 1))
    next_lower = law.values[law.values < point.threshold][-1] - 1e-9
    assert point.false_alarm <= target < true_rate(terms, next_lower, 0)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("grid", [64, 2**18])
def test_a_grid_errs_on_the_safe_side(seed, grid):
    terms = random_terms(seed, 11)
    for target in (0.1, 1e-3):
        point = fused_law(terms, atoms=1, grid=grid).at_target(target)
        false_alarm = true_rate(terms, point.threshold, 0)
        assert false_alarm <= target
        if grid > 64:
            assert point.false_alarm == pytest.approx(false_alarm, rel=0.01)


def test_identical_reports_add_up_to_a_binomial():
    term = Term(np.array([0.1, 0.7]), np.array([[0.7, 0.3], [0.5, 0.5]]))
    point = fused_law([term] * 500).at_target(1e-9)
    ones = stats.binom.isf(1e-9, 500, 0.3)
    assert point.false_alarm == pytest.approx(stats.binom.sf(ones, 500, 0.3), rel=1e-9, abs=0)
    assert point.detection == pytest.approx(stats.binom.sf(ones, 500, 0.5))


def test_500_transmitters_hold_one_in_a_billion_by_importance_sampling():
    terms = random_terms(0, 500, most_bits=1)
    threshold = fused_law(terms).at_target(1e-9).threshold - sum(t.values[0] for t in terms)
    steps, ones = np.array([(np.ptp(t.values), t.masses[0, 1]) for t in terms]).T

    def tilted(tilt):
        return ones / (ones + (1 - ones) * np.exp(-tilt * steps))

    tilt = optimize.brentq(lambda tilt: tilted(tilt) @ steps - threshold, 0, 10)
    sums = (np.random.default_rng(0).random((40_000, 500)) < tilted(tilt)) @ steps
    log_normaliser = np.log1p(ones * np.expm1(tilt * steps)).sum()
    weights = np.exp(log_normaliser - tilt * sums) * (sums > threshold)
    assert 0.9e-9 < weights.mean() < 1e-9 + 2 * stats.sem(weights)
