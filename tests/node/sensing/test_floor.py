import numpy as np
import pytest


def with_levels(rng, decibels):
    return rng.standard_normal(100 * len(decibels)) * np.repeat(10 ** (decibels / 20), 100)


@pytest.mark.parametrize("quiet", [(0.0, 1e3), (3e3, 4e3), None])
@pytest.mark.parametrize("drift", [10, -10])
def test_a_drifting_floor_keeps_false_alarms_and_sensitivity(sense, rng, quiet, drift):
    levels = np.linspace(0, drift, 5_000)
    levels[4_500:4_510] += 4
    run = sense(with_levels(rng, levels), quiet=quiet, track_seconds=100.0, false_alarm=0.01)
    assert run.alarms[:4_500].mean() < 0.02
    assert run.alarms[4_500:4_510].all()


def test_without_tracking_the_same_drift_is_an_alarm(sense, rng):
    run = sense(with_levels(rng, np.linspace(0, 10, 1_000)), quiet=(0.0, 100.0), false_alarm=0.01)
    assert run.alarms[500:].all()


@pytest.mark.parametrize("begins", [0, 1_000])
def test_an_event_of_twenty_spans_is_not_learnt(sense, rng, begins):
    levels = np.zeros(3_000)
    levels[begins : begins + 800] = 4.8  # the weakest signal worth detecting, at 3 dB
    run = sense(with_levels(rng, levels), quiet=(2e3, 3e3), track_seconds=40.0, false_alarm=0.01)
    assert run.alarms[levels > 0].all()
    assert run.alarms[levels == 0].mean() < 0.02


@pytest.mark.parametrize(("step", "settled"), [(-10, 1_100), (10, 2_300)])
def test_a_lasting_step_becomes_the_floor(sense, rng, step, settled):
    levels = np.where(np.arange(4_000) < 1_000, 0.0, step)
    levels[3_900] += 5
    run = sense(with_levels(rng, levels), quiet=(0.0, 1e3), track_seconds=40.0, false_alarm=0.01)
    assert run.alarms[settled:].mean() < 0.02
    assert run.alarms[3_900]
