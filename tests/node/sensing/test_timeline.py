"""Hours of a live pipe in simulated time. Each sample's value tells when it was really taken."""

import numpy as np
import pytest

from sensemble.detectors.base import Windowing
from sensemble.node.readers.stream import Chunk
from sensemble.node.sensing.filters import Design
from sensemble.node.sensing.meter import Gauge
from sensemble.node.sensing.plan import WindowPlan
from sensemble.node.sensing.timeline import Timeline
from sensemble.recording import Recording
from sensemble.settings import Settings

RATE, EPOCH = 1_000.0, 1_800_000_000


def play(taken, burst, lateness):
    """Each window's error in time, and the warnings. Chunk i arrives `lateness(i)` s late."""
    warnings = []
    plan = WindowPlan(
        Windowing(RATE, False, 1.0, RATE, 0), Design(), Recording("-"), Settings(1.0, 0.1)
    )
    timeline = Timeline(plan, Gauge(warnings.append), warnings.append, calibrate_seconds=3.0)
    errors, now = {}, 0.0
    for number, at in enumerate(range(0, len(taken), burst)):
        # Unfiltered and with no offset removed, a window's energy is its mean time × RATE.
        chunk = Chunk(at, np.sqrt(taken[at : at + burst]))
        now = max(now, taken[at : at + burst][-1] + lateness(number))
        for windows in timeline.feed(chunk, EPOCH + now):
            if timeline.base is not None:
                for window, energy in enumerate(windows.energies, windows.first):
                    begins = timeline.base + window - EPOCH
                    errors[begins] = energy / RATE - (begins + 0.5)
    return errors, warnings


@pytest.mark.parametrize("drift", [-100e-6, 100e-6])
def test_a_drifting_sample_clock_is_followed(rng, drift):
    taken = 0.37 + np.arange(1_500_000) / RATE * (1 + drift)
    errors, warnings = play(taken, 500, lambda _: rng.exponential(0.01))
    assert len(errors) > 1_490
    assert np.max(np.abs(list(errors.values()))) < 0.02  # 0.15 s if it were not
    assert not warnings


@pytest.mark.parametrize("burst", [10, 2_500])
def test_bursts_and_jitter_do_not_move_the_windows(rng, burst):
    errors, warnings = play(0.37 + np.arange(60_000) / RATE, burst, lambda _: rng.exponential(0.01))
    assert np.max(np.abs(list(errors.values()))) < 0.02
    assert not warnings


def test_a_stall_that_loses_nothing_moves_nothing():
    errors, warnings = play(0.37 + np.arange(60_000) / RATE, 50, lambda i: 20.0 * (i == 200))
    assert len(errors) >= 55
    assert np.max(np.abs(list(errors.values()))) < 0.005
    assert not warnings


def test_windows_return_to_the_wall_clock_after_dropped_samples():
    taken = 0.37 + np.arange(60_000) / RATE
    taken[20_000:] += 7.3
    errors, warnings = play(taken, 50, lambda _: 0.0)
    assert all(abs(errors[begins]) < 0.005 for begins in range(30, 67))
    assert not set(range(23, 28)) & set(errors)
    assert len(warnings) == 1
    assert "7.3 s behind" in warnings[0]


def test_a_wrong_sample_rate_is_named():
    _, warnings = play(0.37 + np.arange(60_000) / (1.09 * RATE), 50, lambda _: 0.0)
    assert len(warnings) == 1
    assert "sample_rate may be too low" in warnings[0]


@pytest.mark.parametrize("backlog", [4.0, 60.0])
@pytest.mark.parametrize("arrives_within", [0.0, 0.5, 4.0])
def test_a_backlog_at_the_start_is_dated_to_the_millisecond(backlog, arrives_within):
    taken = 0.37 + np.arange(round((backlog + 20) * RATE)) / RATE

    def lateness(chunk):
        return max(backlog + (arrives_within / (backlog + arrives_within) - 1) * chunk * 0.05, 0)

    errors, warnings = play(taken, 50, lateness)
    assert set(range(4, round(backlog) + 20)) <= set(errors)
    assert max(abs(error) for begins, error in errors.items() if begins >= 4) < 0.005
    assert not warnings


@pytest.mark.parametrize("speed", [2, 1_000])
def test_a_pipe_that_never_stops_gaining_is_a_file(speed):
    errors, warnings = play(np.arange(700_000) / RATE / speed, 500, lambda _: 0.0)
    assert not errors
    assert ["faster than real time" in text for text in warnings] == [True]
