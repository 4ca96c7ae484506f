import numpy as np
import pytest

from sensemble import allocate, build_scenario, monte_carlo
from sensemble.decision.quantizer import separating_edges
from sensemble.decision.rule import fusion_rule
from sensemble.detectors.energy import EnergyLaw
from sensemble.schemes.base import Transmitter
from sensemble.settings import Settings
from tests.support.network import drawn
from tests.support.oracle import cell_probabilities


def one_bit(snr, dof=10):
    law = EnergyLaw(1.0, dof, snr)
    return Transmitter(law, tuple(separating_edges(law, 1)))


def test_fitted_weights_follow_rule_15_with_true_moments():
    scenario = drawn(power_budget=8.0)
    awake = [
        pair
        for pair in zip(allocate(scenario).nodes, scenario.sensors, strict=True)
        if pair[0].bits
    ]
    assert {node.bits for node, _ in awake} > {1}
    for node, sensor in awake:
        noise, signal = (
            cell_probabilities(node.edges, sensor.noise_variance, 10, snr)
            for snr in (0, sensor.snr)
        )
        levels = np.array(node.levels)
        variance = signal @ levels**2 - (signal @ levels) ** 2
        assert node.weight == pytest.approx((signal - noise) @ levels / variance)


def test_paper_weights_use_the_bits_really_sent():
    scenario = drawn(scheme="paper", power_budget=5.0)
    for node, sensor in zip(allocate(scenario).nodes, scenario.sensors, strict=True):
        variance, snr = sensor.noise_variance, sensor.snr
        weight = 10 * variance * snr / (20 * variance**2 * (1 + 2 * snr) + 9 / 3 / 4**node.bits)
        assert node.weight == pytest.approx(weight if node.bits else 0)


def test_equal_combining_gives_every_transmitter_the_same_weight():
    weights = {node.weight for node in allocate(drawn(16, combining="equal")).nodes if node.bits}
    assert weights == {0.25}


@pytest.mark.parametrize("target", [0.1, 1e-3])
@pytest.mark.parametrize("snrs", [[0.4] * 5, [0.3, 0.5, 0.7, 0.35]])
def test_no_trim_on_a_fine_scan_beats_the_chosen_one(snrs, target):
    nodes, settings = [one_bit(snr) for snr in snrs], Settings(1.0, target, 10)
    scan = [
        fusion_rule(nodes, settings, 5, trim).point.detection for trim in np.arange(-4, 2, 0.03)
    ]
    chosen = fusion_rule(nodes, settings, 5).point
    assert chosen.false_alarm <= target
    assert chosen.detection >= 0.995 * max(scan)


def test_the_trim_lets_a_lone_bit_meet_a_tiny_target():
    settings = Settings(1.0, 1e-12, 10)
    assert fusion_rule([one_bit(10)], settings, 1, trim=0.0).point.detection == 0
    assert fusion_rule([one_bit(10)], settings, 1).point.false_alarm == pytest.approx(
        1e-12, 1e-3, 0
    )


@pytest.mark.parametrize("detector", ["energy", "matched"])
@pytest.mark.parametrize("snr_db", [20, 60, 200])
@pytest.mark.parametrize("target", [0.1, 1e-12])
def test_a_very_strong_signal_is_always_detected(detector, snr_db, target):
    nodes = [{"name": "strong", "snr_db": snr_db}, {"name": "weak", "snr_db": -4}]
    allocation = allocate(
        build_scenario(
            power_budget=2, false_alarm=target, window_samples=10, detector=detector, node=nodes
        )
    )
    assert allocation.false_alarm <= target
    assert monte_carlo(allocation, 4_000).detection == 1
