"""The seismic and radio recordings, when their folder is at hand."""

import csv

import pytest
from scipy import stats

RATE = 250_000
RADIO = {"moisture_g001": 70_000, "skylink_g001": 53_000, "skylink_g003": 53_000}


def bursts(shared, name):
    """First and last samples. These are model-labelled, from the envelope."""
    with (shared / "data/radio/bursts.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["file"].startswith(name)]
    assert rows
    return [(int(row["start_sample"]), int(row["end_sample"])) for row in rows]


@pytest.mark.parametrize("name", RADIO)
@pytest.mark.parametrize("length", [50, 250])
@pytest.mark.parametrize("target", [1e-2, 1e-3])
def test_radio_bursts_are_found_within_thrice_the_target(calibrated, shared, name, length, target):
    path, quiet = shared / f"data/radio/{name}_433.92M_250k.cu8", (100 / RATE, RADIO[name] / RATE)
    run = calibrated(path, quiet=quiet, window_samples=length, false_alarm=target).read()
    assert all(run.alarms[a // length : b // length + 1].any() for a, b in bursts(shared, name))
    assert run.fit.held_out_alarms <= 3 * target * run.fit.held_out_windows


@pytest.mark.parametrize("name", RADIO)
def test_a_tracked_floor_needs_no_quiet_stretch(calibrated, shared, name):
    path = shared / f"data/radio/{name}_433.92M_250k.cu8"
    run = calibrated(path, track_seconds=0.02, window_samples=100, false_alarm=0.01).read()
    noise = run.alarms.astype(float)
    for first, last in bursts(shared, name):
        assert run.alarms[first // 100 : last // 100 + 1].any()
        noise[first // 100 - 1 : last // 100 + 2] = 0
    assert noise.mean() < 0.03


@pytest.mark.parametrize("station", ["UH1", "UH2", "UH3", "UH4"])
def test_seismic_false_alarms_are_consistent_with_thrice_the_target(calibrated, shared, station):
    path = shared / f"data/seismic/{station}.csv"
    fit = calibrated(path, quiet=(90.0, 172.0), band=(10.0, 20.0), false_alarm=0.01).fit
    assert fit.held_out_windows == 82
    assert fit.held_out_alarms <= stats.binom.ppf(0.95, 82, 0.03)
