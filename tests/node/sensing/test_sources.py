"""Arrays, traces, several channels, dates and radio frequencies, up to a window's statistic."""

from datetime import UTC, datetime, timedelta

import numpy as np
import obspy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from sensemble.errors import InputError
from sensemble.node.readers.npy import ArrayStream
from sensemble.node.sensing import recorded
from sensemble.recording import InMemory

NOON = datetime(2024, 3, 13, 12, tzinfo=UTC)
UNIX = 1_710_331_200


@pytest.fixture
def held(calibrated):
    def read(data, **options):
        options = {"sample_rate": 100, "quiet": (0.0, 100.0), **options}
        return calibrated("the array", in_memory=InMemory(data), **options).read()

    return read


def energies(samples):
    return np.sum(signal.detrend(samples.reshape(-1, 100)) ** 2, axis=1)


def trace(samples, late=0, channel="HHZ"):
    return obspy.Trace(
        samples, {"sampling_rate": 100, "starttime": UNIX + late, "channel": channel}
    )


@pytest.mark.parametrize("kind", ["f8", ">f4", "i2", "u8"])
def test_an_array_of_any_numbers_is_read_and_left_as_it_was(held, rng, kind):
    samples = rng.integers(0, 1000, 20_000).astype(kind)
    samples.flags.writeable = False
    assert_allclose(held(samples).statistics, energies(samples.astype(float)))


def test_masked_samples_are_missing(held, rng):
    samples = np.ma.array(rng.integers(0, 1000, 20_000))
    samples[15_000:15_200] = np.ma.masked
    assert held(samples).missing == held([trace(samples)]).missing == [150, 151]


def test_two_columns_may_be_i_and_q(held, rng):
    pairs = rng.standard_normal((20_000, 2))
    assert_array_equal(held(pairs, channel="iq").statistics, held(pairs @ [1, 1j]).statistics)


def test_traces_keep_their_dates_and_gaps(held, rng):
    first, second = rng.standard_normal((2, 12_000))
    run = held([trace(second, 130), trace(first)], origin=UNIX)
    assert run.opened == UNIX
    assert_allclose(run.statistics, np.r_[energies(first), [np.nan] * 10, energies(second)])


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_the_energies_of_channels_add_and_so_do_their_degrees_of_freedom(held, rng, turn):
    rows = rng.standard_normal((3, 200_000))
    run = held(turn(rows), channel=(0, 1, 2), quiet=(0.0, 2000.0))
    assert_allclose(run.statistics, sum(map(energies, rows)))
    assert run.law.dof == pytest.approx(3 * 98, rel=0.15)


def test_a_sensor_reports_only_while_all_its_channels_have_samples(held, rng):
    z, n = rng.standard_normal((2, 20_000))
    parts = [trace(z), trace(n[500:12_000], 5, "HHN"), trace(n[13_000:18_000], 130, "HHN")]
    run = held(parts, channel="HH?", origin=UNIX, quiet=(5.0, 100.0))
    expected = (energies(z) + energies(n))[:180]
    expected[:5] = expected[120:130] = np.nan
    assert_allclose(run.statistics, expected)
    assert run.warned("only from 5 to 180 s")


@pytest.mark.parametrize("quiet", [None, (20.0, 100.5)])
def test_the_samples_are_read_once(held, rng, monkeypatch, quiet):
    samples, passes, chunks = rng.standard_normal(300_000), [], ArrayStream.chunks
    monkeypatch.setattr(ArrayStream, "chunks", lambda self: passes.append(1) or chunks(self))
    assert_allclose(held(samples, quiet=quiet).statistics, energies(samples))
    assert len(passes) == 1


def test_they_are_read_again_if_too_many_windows_came_before_the_noise(held, rng, monkeypatch):
    monkeypatch.setattr(recorded, "MOST_WINDOWS", 100)
    samples = rng.standard_normal(300_000)
    assert_allclose(held(samples, quiet=(2000.0, 2100.0)).statistics, energies(samples))


@pytest.mark.parametrize(
    ("start", "zone"), [(NOON, None), (datetime(2024, 3, 13, 13), "Europe/Paris")]
)
def test_a_dated_start_offers_itself_as_time_0_and_places_a_dated_quiet(held, rng, start, zone):
    samples, quiet = rng.standard_normal(20_000), (start, start + timedelta(seconds=90))
    run = held(samples, start=start, quiet=quiet, time_zone=zone, origin=UNIX - 10)
    assert (run.opened, run.fit[:2]) == (UNIX, (10, 100))
    assert_allclose(run.statistics[10:], energies(samples))


def test_a_dated_quiet_goes_by_the_files_own_date_when_start_moves_the_file(held, rng):
    quiet = NOON, NOON + timedelta(seconds=90)
    assert held([trace(rng.standard_normal(20_000))], start=7.0, quiet=quiet).fit[:2] == (7, 97)


def test_a_dated_quiet_needs_a_date_to_go_by(held, rng):
    with pytest.raises(InputError, match="quiet: is a date, but the array states none"):
        held(rng.standard_normal(20_000), quiet=(0.0, NOON))


@pytest.mark.parametrize(("start", "warnings"), [(None, 1), (0.0, 0)])
def test_an_undated_recording_among_dated_ones_is_mentioned(held, rng, start, warnings):
    run = held(rng.standard_normal(20_000), origin=UNIX, start=start)
    assert run.warned("taken to start at 2024-03-13 12:00:00 UTC") == warnings


def test_a_band_may_be_in_radio_frequency_hertz(held, rng):
    samples = rng.standard_normal(40_000).view(complex)
    radio = held(samples, centre_frequency=433e6, band=(433e6 - 30, 433e6 - 10))
    assert_array_equal(radio.statistics, held(samples, band=(-30.0, -10.0)).statistics)
    with pytest.raises(InputError, match="not within the 432999950 to 433000050 Hz"):
        held(samples, centre_frequency=433e6, band=(434e6, 434e6 + 10))


def test_equal_levels_are_data(held):
    samples = np.repeat([0.0, 1.0, 0.0, 5.0], 5_000)
    assert held(samples, detector="level").missing == []
