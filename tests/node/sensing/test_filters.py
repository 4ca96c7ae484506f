import subprocess
import sys

import numpy as np
import pytest
from scipy import signal

from sensemble.node.readers.stream import Chunk
from sensemble.node.sensing.filters import Design, Filter, complex_band

QUIET = (0.0, 100.0)


def complex_noise(rng, count):
    return rng.standard_normal(2 * count).view(complex)


@pytest.mark.parametrize(
    ("band", "passed", "stopped"),
    [
        ((10.0, 20.0), [15], [2, 40]),
        ((0.0, 10.0), [3], [35]),
        ((30.0, 50.0), [45], [8]),
        ((0.0, 50.0), [3, 45], []),
    ],
)
def test_a_real_band_passes_only_its_own_tones(sense, rng, band, passed, stopped):
    for frequency in passed + stopped:
        tone = np.sqrt(2) * np.cos(2 * np.pi * frequency * np.arange(2_000) / 100)
        run = sense(tone + 1e-3 * rng.standard_normal(2_000), band=band)
        assert run.statistics[10] == pytest.approx(100 * (frequency in passed), rel=0.03, abs=0.01)


@pytest.mark.parametrize(
    ("band", "passed", "stopped"),
    [
        ((10.0, 30.0), [20], [-20, 48]),
        ((-50.0, -20.0), [-35], [10]),
        ((-10.0, 10.0), [-4, 4], [35]),
    ],
)
def test_an_iq_band_may_lie_on_one_side(sense, rng, band, passed, stopped):
    for frequency in passed + stopped:
        tone = np.exp(2j * np.pi * frequency * np.arange(2_000) / 100)
        run = sense(tone + 5 + 1e-3 * complex_noise(rng, 2_000), band=band)
        assert run.statistics[10] == pytest.approx(100 * (frequency in passed), rel=0.03, abs=0.01)


def test_a_complex_sample_is_two_degrees_of_freedom(prepared, rng):
    law = prepared(
        3 * complex_noise(rng, 400_000), rate=20.0, quiet=(0.0, 2e4), false_alarm=0.01
    ).law
    assert law.dof == pytest.approx(2 * (20 - 1), rel=0.05)
    assert law.scale == pytest.approx(9, rel=0.05)


@pytest.mark.parametrize("is_complex", [False, True])
def test_whitening_uncovers_a_signal_under_coloured_noise(sense, rng, is_complex):
    def draw(count):
        return complex_noise(rng, count) if is_complex else rng.standard_normal(count)

    poles = [1, -0.97j] if is_complex else [1, -1.8, 0.9]
    samples = signal.lfilter([1], poles, draw(60_000))
    samples[55_000:55_100] += 1.5 * draw(100)
    samples[5_000] += 1e3  # a spike in the quiet stretch must not shape the filter
    plain, white = (sense(samples, quiet=(0.0, 500.0), whiten=on) for on in (False, True))
    assert not plain.alarms[550]
    assert white.alarms[550]
    assert white.law.dof > 60 * (1 + is_complex) > 3 * plain.law.dof


@pytest.mark.parametrize("band", [(-0.1, 0.3), (0.1, 0.101)])
def test_filtering_in_chunks_equals_scipy_on_the_whole(rng, band):
    samples, taps = complex_noise(rng, 20_000), complex_noise(rng, 33)
    sections = complex_band(*band)
    running = Filter(Design(sections, taps), 0)
    parts = [running.feed(Chunk(at, samples[at : at + 777])) for at in range(0, 20_000, 777)]
    expected = signal.sosfilt(sections, signal.lfilter(taps, 1, samples - samples[0]))
    np.testing.assert_allclose(np.concatenate([p.samples for p in parts]), expected, atol=1e-4)


def test_single_precision_iq_gives_the_energies_of_double(sense, rng):
    samples = np.round(3 * complex_noise(rng, 20_000)) + 20_000
    samples[15_000:15_500] = np.nan
    single, double = (sense(samples.astype(k), band=(-5.0, 20.0)) for k in ("c8", "c16"))
    np.testing.assert_allclose(single.statistics, double.statistics, rtol=1e-5)


def test_too_little_noise_to_whiten_is_a_warning(sense, rng):
    run = sense(rng.standard_normal(2_000), quiet=(0.0, 5.0), whiten=True)
    assert (run.warned("not whitening"), run.missing) == (1, [])


def test_scipy_signal_is_not_imported_until_a_filter_needs_it():
    code = (
        "import sys, sensemble.node.sensing.recorded, sensemble.node.sensing.live\n"
        "print('scipy.signal' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
