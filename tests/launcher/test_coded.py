"""Coded frames and bit errors, from the library's answers to the real sockets."""

import math

import numpy as np
import pytest

import sensemble
from sensemble import InputError, allocate, build_scenario, monte_carlo, roc, simulation
from sensemble.channel import Channel
from sensemble.protocol.codec import decode
from sensemble.protocol.messages import FUSION, Report
from sensemble.schemes.base import scheme_of
from tests.launcher import test_sockets
from tests.launcher.test_sockets import tap  # noqa: F401
from tests.support.network import Paced, drawn

NOISY = {"power_budget": 30.0, "defaults": {"bit_error_rate": 0.04}}


def coded(nodes=4, **keys):
    return drawn(nodes, **{"scheme": "coded", "signal_share": 0.05, "frame_windows": 128} | keys)


@pytest.mark.parametrize(
    "scenario",
    [
        *(coded(solver=solver) for solver in ("search", "consensus", "flood")),
        coded(frame_windows=77, combining="equal"),
        drawn(4, **NOISY),
        drawn(4, scheme="paper", half_range=1.5, **NOISY),
    ],
)
def test_the_nodes_reach_the_librarys_detection_and_its_decisions(scenario):
    allocation, summary = allocate(scenario), sensemble.simulate(scenario, 3_001, 5).summary
    assert summary.predicted.detection == pytest.approx(allocation.detection, abs=0.01)
    if scenario.settings.solver != "consensus":
        rates = monte_carlo(allocation, 3_001, 5)
        assert summary.measured.detection == rates.detection
        assert summary.measured.false_alarm == rates.false_alarm


@pytest.mark.parametrize(
    "scenario",
    [
        coded(8, frame_windows=16, signal_share=0.2),
        coded(8, frame_windows=1_024, signal_share=0.2),
        coded(1, seed=5, snr_db=10.0, power_budget=0.01, window_samples=1, frame_windows=4_096),
        coded(3, frame_windows=100, signal_share=0.2, snr_db=8.0, power_budget=0.3),
        drawn(4, **NOISY),
        drawn(4, scheme="paper", half_range=1.5, **NOISY),
    ],
)
def test_the_prediction_allows_for_overflow_and_bit_errors(scenario):
    allocation = allocate(scenario)
    rates = monte_carlo(allocation, 100_000)
    assert allocation.false_alarm <= 0.1
    assert rates.detection == pytest.approx(allocation.detection, abs=0.015)
    assert rates.false_alarm == pytest.approx(allocation.false_alarm, abs=0.005)
    false_alarm, detection = roc(allocation)
    misses = np.hypot(false_alarm - allocation.false_alarm, detection - allocation.detection)
    assert misses.min() < 1e-3


@pytest.mark.parametrize("scheme", ["fitted", "paper"])
def test_power_goes_to_the_node_whose_bits_arrive(scheme):
    like = {"gain": 1.0, "channel_noise": 0.1, "snr_db": 0.0, "noise_variance": 0.1}
    nodes = [{"name": "noisy", "bit_error_rate": 0.2}, {"name": "clean"}]
    keys = {"power_budget": 0.3, "false_alarm": 0.1, "window_samples": 10, "scheme": scheme}
    noisy, clean = allocate(build_scenario(defaults=like, node=nodes, **keys)).nodes
    assert clean.power > 2 * noisy.power


@pytest.mark.parametrize(
    ("keys", "cause"),
    [(NOISY, "one flipped bit would move"), ({"backlog": 100}, "raise it to 264, or lower")],
)
def test_what_frames_cannot_survive_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        coded(**keys)


@pytest.mark.parametrize(
    ("code", "honest"),
    [
        ((3, 64), True),
        *(
            (code, False)
            for code in [(3, 72), (3, 0), (3.5, 8), (-1, 8), (99, 8), (3,), (3, 3, 8, 8)]
        ),
    ],
)
def test_a_code_is_believed_only_within_the_capacity(code, honest):
    settings = coded().settings  # at this power the capacity is half a bit
    assert scheme_of(settings).coherent(2, code, 1.01, Channel(1.0, 1.0), settings) == honest


def test_a_signal_that_is_always_on_breaks_neither_capacity_nor_target(tap, monkeypatch):  # noqa: F811
    scenario, windows = coded(signal_share=0.01, frame_windows=1_024, timeout=20), 40_500
    allocation = allocate(scenario)
    monkeypatch.setattr(test_sockets, "SCENARIO", scenario)
    monkeypatch.setattr(simulation, "signal_present", lambda _, __, n, *___: np.ones(n, bool))
    with test_sockets.Threads(windows) as network:
        network.decide()
    heard = [(sender, decode(data)) for _, sender, data in tap]
    scheme, awake = scheme_of(scenario.settings), iter(allocation._senders)
    for rank, node in enumerate(allocation.nodes):
        if not node.bits:
            continue
        sender, sensor = next(awake), scenario.sensors[rank]
        statistics = simulation.SimulatedSensor(sensor, scenario.settings, scenario.seed).statistics
        reports = [m for source, m in heard if source == rank and isinstance(m, Report)]
        assert sum(report.windows for report in reports) == windows
        capacity = math.log2(1 + node.power * sensor.gain**2 / sensor.channel_noise) / 2
        for report in reports:
            frames, rest = divmod(report.windows, 1_024)
            allowed = frames * math.floor(1_024 * capacity) + math.floor(rest * capacity)
            assert 8 * len(report.payload) <= allowed
            span = range(report.first, report.first + report.windows)
            sent = scheme.decode(report.payload, span, sender, scenario.settings)
            own = np.searchsorted(node.edges, statistics(report.first, report.windows))
            assert np.all(sent <= own)
            assert report.overflowed == np.count_nonzero(sent < own)
        assert sum(report.overflowed for report in reports) > 1_000


@pytest.mark.parametrize("victim", [0, FUSION])
def test_a_death_or_a_fade_in_mid_frame_loses_no_window(victim, tmp_path):
    paced = Paced(coded(frame_windows=64, fade_every=150), 330, tmp_path, pace=0.02).start_all()
    paced.run_for(1.7)
    paced.kill_fusion() if victim == FUSION else paced.network.remove(victim)
    paced.run_for(0.5)
    paced.start_fusion() if victim == FUSION else paced.network.start_node(victim)
    paced.finish()
    assert [w for d in paced.decisions for w in range(d.first, d.stop)] == list(range(330))
    assert all(decisions.reporters for decisions in paced.decisions)


def recorded(holes, **keys):
    """Three sensors of 1,500 windows, loud in windows 1,200 to 1,202."""
    samples = np.random.default_rng(0).standard_normal((3, 1_500, 50))
    samples[:, 1_200:1_203] *= 3
    for sensor, windows in holes:
        samples[sensor, windows] = np.nan
    like = {"gain": 1.0, "channel_noise": 0.1, "snr_db": 0.0, "sample_rate": 50, "quiet": [0, 500]}
    return build_scenario(
        **{"power_budget": 0.4, "false_alarm": 1e-4, "window_seconds": 1.0, "scheme": "coded"}
        | {"signal_share": 0.01, "frame_windows": 256, "defaults": like}
        | keys,
        node=[{"name": f"n{k}", "recording": row.ravel()} for k, row in enumerate(samples)],
    )


def test_gaps_in_mid_frame_lose_no_window_and_decisions_do_not_depend_on_reading_ahead():
    holes = [(0, slice(600, 603)), (1, slice(700, 800)), (2, slice(1_020, 1_180, 2))]
    near, far = (sensemble.simulate(recorded(holes, backlog=size)) for size in (520, 100_000))
    expected = np.full(1_500, 3)
    for _, windows in holes:
        expected[windows] -= 1
    assert np.array_equal(far.decisions["reporting"], expected)
    assert np.array_equal(near.decisions["statistic"], far.decisions["statistic"])
    assert [(event.start_s, event.end_s) for event in far.events] == [(1_200, 1_203)]
