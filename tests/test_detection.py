"""Whole networks on generated recordings whose right answers are known, and on public ones."""

import csv

import numpy as np
import pytest
from scipy import signal

import sensemble

RATE = 20


def network(recordings, rate=RATE, defaults=(), **keys):
    nodes = [{"name": f"s{k}", "recording": samples} for k, samples in enumerate(recordings)]
    usual = {"power_budget": 1.5 * len(nodes), "false_alarm": 1e-6, "window_seconds": 1}
    defaults = {"snr_db": 6, "sample_rate": rate, **dict(defaults)}
    return sensemble.build_scenario(**usual | keys, defaults=defaults, node=nodes)


def noise(seed, sensors, seconds, rate=RATE):
    return np.random.default_rng(seed).normal(size=(sensors, seconds * rate))


def shake(samples, sensors, at, seconds=2, gain=8):
    samples[sensors, round(at * RATE) : round((at + seconds) * RATE)] *= gain


def starts(result):
    return [event.start_s for event in result.events]


def peak(windows):
    return abs(windows).max(axis=1)


DETECTORS = [("energy", {"quiet": [0, 1500]}), ("onset", {}), (peak, {"quiet": [0, 1500]})]


@pytest.mark.parametrize(("detector", "defaults"), DETECTORS)
def test_a_staggered_arrival_is_one_event_with_its_sensors_in_order(detector, defaults):
    samples, order = noise(0, 5, 2000), [3, 1, 4, 0, 2]
    for delay, sensor in enumerate(order):
        shake(samples, sensor, 1800 + 2 * delay, 1)
    keys = {"detector": detector, "defaults": defaults, "min_sensors": 4, "false_alarm": 1e-5}
    assert not starts(sensemble.simulate(network(samples, **keys)))
    (event,) = sensemble.simulate(network(samples, spread_seconds=8, **keys)).events
    assert 1800 <= event.start_s <= 1806
    assert list(event.sensors) == [f"s{sensor}" for sensor in order]
    assert event.chance < 1e-5


@pytest.mark.parametrize(("detector", "defaults"), DETECTORS)
def test_min_sensors_are_enough_and_one_fewer_are_not(detector, defaults):
    samples = noise(1, 6, 2000)
    shake(samples, [0, 1], 1600, gain=30)
    shake(samples, [2, 4, 5], 1700, gain=30)
    shake(samples, [3], 1800, gain=30)
    keys = {"detector": detector, "defaults": defaults, "min_sensors": 3, "false_alarm": 2e-5}
    result = sensemble.simulate(network(samples, **keys))
    assert starts(result) == [1700]
    assert not [text for text in result.summary.warnings if "forbids" in text]


def test_a_target_that_forbids_min_sensors_is_said_to():
    scenario = network(noise(2, 4, 300), detector="onset", min_sensors=1, false_alarm=1e-5)
    assert "forbids an alarm from so few" in " ".join(sensemble.simulate(scenario).summary.warnings)


def test_a_network_that_can_never_alarm_says_so():
    scenario = network(noise(2, 1, 300), detector="onset")
    assert "no alarm is possible" in " ".join(sensemble.simulate(scenario).summary.warnings)


def test_a_lone_sensor_with_little_noise_finds_a_strong_signal_and_promises_nothing():
    levels = noise(9, 1, 1200, rate=1)
    levels[0, 1000:1030] += 30
    result = sensemble.simulate(network(levels, 1, {"quiet": [0, 900]}, detector="level"))
    assert starts(result) == [1000]
    assert result.summary.predicted.false_alarm is None
    assert "extrapolated" in result.summary.doubts[0]


@pytest.mark.parametrize("sensors", [1, 2, 3])
@pytest.mark.parametrize("seconds", [300, 1200, 2500, 5000])
def test_a_strong_arrival_is_found_or_the_run_says_that_none_can_be(sensors, seconds):
    samples = noise(seconds, sensors, seconds)
    shake(samples, slice(None), 200, 1, gain=30)
    result = sensemble.simulate(network(samples, detector="onset", false_alarm=1e-3**sensors))
    assert 200 in starts(result) or result.summary.blind_windows > 190
    assert 200 in starts(result) or seconds < 2500


def test_one_sensor_too_few_is_seldom_helped_by_the_others_noise():
    samples = noise(10, 8, 4000)
    for k in range(40):
        shake(samples, [k % 8, (k + 3) % 8], 2000 + 40 * k, 1, gain=30)
    keys = {"detector": peak, "min_sensors": 3, "spread_seconds": 3, "false_alarm": 1e-5}
    assert (
        len(sensemble.simulate(network(samples, defaults={"quiet": [0, 2000]}, **keys)).events) <= 3
    )


def test_noise_that_wanders_withdraws_a_measured_prediction():
    scenario = network(
        unruly("drifting", 1, 3000), defaults={"quiet": [0, 2000]}, detector=peak, false_alarm=0.01
    )
    assert "drifts" in sensemble.simulate(scenario).summary.doubts[0]


def test_onset_finds_arrivals_in_a_coda_and_through_drift():
    t, arrivals = np.arange(3000 * RATE) / RATE, [700, 725, 2200]
    coda = sum((t >= at) * 30 * np.exp(-abs(t - at) / 6) for at in arrivals)
    samples = noise(3, 4, 3000) * (1 + coda) * 10 ** np.sin(t / 500)
    assert starts(sensemble.simulate(network(samples, detector="onset"))) == arrivals


@pytest.mark.parametrize("defaults", [{}, {"quiet": [0, 600]}])
def test_a_long_event_is_not_learnt_away(defaults):
    levels = np.round(-70 + noise(4, 3, 4000, rate=1))
    levels[:, 1000:2200] += 12
    scenario = network(levels, 1, defaults, detector="level", false_alarm=1e-5)
    assert [(e.start_s, e.end_s) for e in sensemble.simulate(scenario).events] == [(1000, 2200)]


def test_a_level_may_stay_at_zero():
    counts = np.zeros((3, 1000))
    counts[:, 800:805] = 4
    result = sensemble.simulate(network(counts, 1, {"quiet": [0, 700]}, detector="level"))
    assert starts(result) == [800]
    assert result.summary.measured.undecided == 0


def unruly(kind, sensors, seconds):
    rng = np.random.default_rng(5)
    samples = rng.normal(size=(sensors, seconds * RATE))
    if kind == "heavy-tailed":
        return rng.standard_t(2.5, samples.shape)
    if kind == "impulsive":
        return samples * np.where(rng.random(samples.shape) < 1e-3, 40, 1)
    level = signal.lfilter([0.05], [1, -0.995], rng.normal(size=(sensors, seconds)))
    return samples * np.repeat(np.exp(level), RATE, axis=1)


@pytest.mark.parametrize("kind", ["heavy-tailed", "impulsive", "drifting"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"spread_seconds": 3, "min_sensors": 2},
        {"solver": "consensus", "scheme": "paper", "power_budget": 8},
    ],
)
def test_the_target_holds_on_any_independent_noise(kind, keys):
    scenario = network(unruly(kind, 4, 12_000), detector="onset", false_alarm=0.01, **keys)
    assert 0.003 < np.nanmean(sensemble.simulate(scenario).decisions["decision"]) < 0.015


@pytest.mark.parametrize("seconds", [0, 300])
def test_a_coded_frame_that_an_event_fills_is_warned_of(seconds):
    samples = noise(11, 6, 4096)
    shake(samples, slice(None), 2100, seconds)
    keys = {"scheme": "coded", "signal_share": 0.01, "power_budget": 0.3, "false_alarm": 1e-4}
    summary = sensemble.simulate(network(samples, defaults={"quiet": [0, 2000]}, **keys)).summary
    assert ("frame full" in " ".join(summary.warnings)) == bool(seconds)
    assert summary.predicted.detection is None or not seconds


def test_processes_decide_as_one_does():
    samples = unruly("impulsive", 4, 3000)
    samples[1, 20_000:21_000] = np.nan
    scenario = network(samples, detector="onset", spread_seconds=4, false_alarm=0.02)
    apart, together = sensemble.run(scenario), sensemble.simulate(scenario)
    assert apart.events == together.events
    assert len(apart.events) > 5
    np.testing.assert_array_equal(apart.decisions["statistic"], together.decisions["statistic"])


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda x: x + 12 * np.sin(0.9 * np.arange(x.shape[1])), "carrier or tone"),
        (lambda x: x * np.repeat(np.exp(3 * x[:, :1000]), 200, axis=1), "collapsed"),
        (lambda x: x * np.where(np.arange(x.shape[1]) % 20_000 < 200, 6, 1), "held-out"),
    ],
)
def test_a_fit_that_fails_withdraws_the_prediction(make, remedy):
    scenario = network(make(noise(6, 2, 1000, 200)), 200, {"quiet": [0, 1000]}, false_alarm=1e-4)
    summary = sensemble.simulate(scenario).summary
    assert summary.predicted.false_alarm is None
    assert [remedy in text for text in summary.doubts] == [True]


@pytest.mark.parametrize("band", [None, [5, 20], [40, 42]])
def test_honest_noise_raises_no_doubt(band):
    samples = np.random.default_rng(7).uniform(-1, 1, (3, 100_000))
    summary = sensemble.simulate(network(samples, 100, {"band": band}, false_alarm=1e-3)).summary
    assert not summary.doubts
    assert summary.predicted.false_alarm <= 1e-3


@pytest.mark.parametrize(
    ("function", "cause"),
    [(lambda w: w.mean(), r"shape \(\)"), (lambda w: 1 / 0, "ZeroDivisionError")],
)
def test_a_faulty_function_is_named(function, cause):
    with pytest.raises(sensemble.InputError, match=cause):
        sensemble.simulate(network(noise(8, 2, 100), detector=function))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"detector": "onset"}, "needs a `recording`"),
        ({"detector": "os.system"}, "should be one of"),
        ({"spread_seconds": 1}, "is for recordings"),
        ({"min_sensors": 11}, "of only 10 nodes"),
        ({"lasting": True}, "is for live sensors"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, cause):
    with pytest.raises(sensemble.InputError, match=cause):
        sensemble.load_scenario().replace(**keys)


def test_the_swarm_yields_most_of_its_catalogue(shared):
    with (shared / "data/swarm/catalogue.csv").open() as file:
        arrivals = [float(row["first_arrival_s"]) for row in csv.DictReader(file)]
    found = np.array(
        starts(sensemble.simulate(sensemble.load_scenario(shared / "cases/swarm.toml")))
    )
    matched = {min(found[(found >= at - 1.5) & (found <= at + 4)], default=None) for at in arrivals}
    assert len(matched - {None}) >= 14
    assert len(found) <= 28
