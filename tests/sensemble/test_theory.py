import json

import numpy as np
import pytest
from scipy import stats

from sensemble import allocate, build_scenario, load_scenario
from sensemble.theory import additive_model, draw_trials, unquantized_detection


def network(nodes=10, samples=10, budget=1.0, seed=3, **keys):
    keys = {"scheme": "paper", "false_alarm": 0.1, **keys}
    random = {"nodes": nodes, "seed": seed}
    return build_scenario(power_budget=budget, window_samples=samples, random=random, **keys)


def parameters(scenario):
    rows = [(s.noise_variance, s.snr, s.gain**2 / s.channel_noise) for s in scenario.sensors]
    return np.array(rows).T


@pytest.mark.parametrize("false_alarm", [1e-6, 0.1, 0.7])
def test_the_energy_detector_follows_12_and_15_as_printed(false_alarm):
    scenario = network(budget=4.0)
    model, (variance, snr, quality) = additive_model(scenario), parameters(scenario)
    noise = 9 / (3 * (1 + model.powers * quality))
    without, present = 20 * variance**2 + noise, 20 * variance**2 * (1 + 2 * snr) + noise
    weights = 10 * variance * snr / present
    margin = stats.norm.isf(false_alarm) * np.sqrt(weights**2 @ without)
    expected = stats.norm.sf(
        (margin - weights @ (10 * variance * snr)) / np.sqrt(weights**2 @ present)
    )
    assert model.weights == pytest.approx(weights, rel=1e-12)
    assert model.detection(false_alarm) == pytest.approx(expected, rel=1e-10)


def test_the_matched_filter_has_the_footnotes_weights_and_a_gaussian_roc():
    scenario = network(detector="matched")
    model, (variance, _, quality) = additive_model(scenario), parameters(scenario)
    energy = 10 * 0.2**2
    weights = energy / (variance * energy + 3 / (1 + model.powers * quality))
    deflection = np.sqrt(energy * weights.sum())
    assert model.weights == pytest.approx(weights, rel=1e-9)
    assert model.detection(0.1) == pytest.approx(stats.norm.sf(stats.norm.isf(0.1) - deflection))


def test_equal_power_and_weights_are_the_papers_baselines():
    model = additive_model(network(nodes=16, budget=2.0, solver="equal", combining="equal"))
    assert model.powers.tolist() == [0.125] * 16
    assert model.weights.tolist() == [0.25] * 16


def test_the_model_refuses_a_scheme_that_it_does_not_describe():
    with pytest.raises(ValueError, match="fitted"):
        additive_model(network(scheme="fitted"))


@pytest.mark.parametrize("case", ["ring10", "ring10_long_window", "grid100"])
def test_the_shared_cases_get_their_stated_promise(shared, case):
    expected = json.loads((shared / "cases/expected.json").read_text())[case]["paper"]
    scenario = load_scenario(shared / f"cases/{case}.toml").replace(scheme="paper")
    detection = additive_model(scenario).detection(scenario.settings.false_alarm)
    assert detection == pytest.approx(expected["formula_detection"], abs=1e-6)


@pytest.mark.parametrize("detector", ["energy", "matched"])
def test_a_monte_carlo_of_many_nodes_agrees_with_12(detector):
    model, count = additive_model(network(100, 5, 3.0, detector=detector)), 20_000
    trials = draw_trials(model.laws, count, np.random.default_rng(1))
    detection = float(model.detection(0.1))
    for signal, rate in ((False, 0.1), (True, detection)):
        low, high = stats.binom.interval(0.999, count, rate)
        assert low <= np.sum(model.fused(trials, signal) > model.threshold(0.1)) <= high
    # The measured threshold has an error of its own, about 0.005 of detection here.
    assert model.measured_detection(trials, 0.1) == pytest.approx(detection, abs=0.02)


def test_the_gaussian_threshold_misses_a_small_target_for_one_short_window():
    model, count = additive_model(network(1, 5, 1e9)), 200_000
    trials = draw_trials(model.laws, count, np.random.default_rng(2))
    true_rate = stats.chi2.sf(5 + stats.norm.isf(0.001) * np.sqrt(10), 5)
    low, high = stats.binom.interval(0.999, count, true_rate)
    assert true_rate > 0.01
    assert low <= np.sum(model.fused(trials, False) > model.threshold(0.001)) <= high


@pytest.mark.parametrize("false_alarm", [0.1, 0.001])
def test_the_bound_meets_the_closed_forms(false_alarm):
    single = network(nodes=1, false_alarm=false_alarm)
    energy = stats.ncx2.sf(stats.chi2.isf(false_alarm, 10), 10, 10 * 10**-0.4)
    assert unquantized_detection(single) == pytest.approx(energy, abs=1e-4)
    several = network(nodes=3, false_alarm=false_alarm, detector="matched")
    matched = stats.norm.sf(stats.norm.isf(false_alarm) - np.sqrt(3 * 10 * 10**-0.4))
    assert unquantized_detection(several) == pytest.approx(matched, abs=1e-4)


def test_the_bound_matches_a_monte_carlo_of_the_likelihood_ratio():
    scenario, count, rng = network(nodes=5), 40_000, np.random.default_rng(3)
    shifts = 10 * parameters(scenario)[1]

    def ratios(signal):
        energies = rng.noncentral_chisquare(10, shifts * signal, (count, 5))
        return np.sum(stats.ncx2.logpdf(energies, 10, shifts) - stats.chi2.logpdf(energies, 10), 1)

    measured = np.mean(ratios(True) > np.quantile(ratios(False), 0.9))
    assert unquantized_detection(scenario) == pytest.approx(measured, abs=0.012)


@pytest.mark.parametrize("scheme", ["paper", "fitted"])
def test_real_bits_approach_the_bound_from_below(scheme):
    scenario = network(nodes=4, budget=1e6, scheme=scheme)
    assert 0 <= unquantized_detection(scenario) - allocate(scenario).detection < 0.005
