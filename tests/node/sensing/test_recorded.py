import tracemalloc

import numpy as np
import pytest
from scipy import signal

from sensemble.errors import InputError

QUIET = (0.0, 100.0)
FILTERS = [{}, {"band": (10.0, 30.0)}, {"band": (0.0, 30.0)}, {"whiten": True}]


@pytest.fixture
def samples(rng):
    """200 s at 100 Hz, with a signal in windows 150 to 152."""
    samples = rng.standard_normal(20_000)
    samples[15_020:15_280] *= 6
    return samples


def test_energy_is_that_of_the_window_less_its_trend(sense, samples):
    expected = np.sum(signal.detrend(samples.reshape(200, 100)) ** 2, axis=1)
    np.testing.assert_allclose(sense(samples, quiet=QUIET).statistics, expected)


@pytest.mark.parametrize("options", [*FILTERS, {"track_seconds": 30.0}])
def test_chunk_size_changes_nothing(sense, samples, options):
    samples[3_000:3_500], samples[12_001:12_004], samples[17_000:17_060] = np.nan, np.nan, 2.0
    pieces = [(0, samples[:8_005]), (8_009, samples[8_009:13_333]), (14_000, samples[14_000:])]
    whole, cut = (sense(pieces, rate=100.3, size=n, quiet=QUIET, **options) for n in (10**6, 41))
    np.testing.assert_allclose(cut.statistics, whole.statistics, rtol=1e-9)
    assert cut.warnings == whole.warnings


@pytest.mark.parametrize("options", FILTERS)
@pytest.mark.parametrize(
    ("scale", "kind"), [(1e-25, "f4"), (1e36, "f4"), (1e-250, "f8"), (1e250, "f8")]
)
def test_scale_changes_no_alarm(sense, samples, options, scale, kind):
    run = sense((samples * scale).astype(kind), quiet=QUIET, **options)
    assert run.alarm_windows == [150, 151, 152]
    assert 0 < run.law.variance(True) < np.inf


@pytest.mark.parametrize("options", FILTERS)
def test_a_large_drifting_offset_is_removed(sense, samples, options):
    drift = 1e9 + 500 * np.sin(np.arange(len(samples)) / 4_000)
    run = sense(samples + drift, quiet=QUIET, **options)
    assert run.alarm_windows == [150, 151, 152]
    clean = sense(samples, quiet=QUIET, **options)
    assert run.law.mean(False) == pytest.approx(clean.law.mean(False), rel=0.1)


@pytest.mark.parametrize("window_samples", [1, 2, 5])
def test_windows_of_very_few_samples_lose_their_offset_too(sense, samples, window_samples):
    run = sense(samples + 1e6, quiet=QUIET, window_samples=window_samples, false_alarm=0.01)
    assert run.calibration.window_seconds == pytest.approx(window_samples / 100)
    assert 0.003 < run.alarms[10_000 // window_samples : 15_000 // window_samples].mean() < 0.02
    assert run.alarms[15_020 // window_samples : 15_280 // window_samples].mean() > 0.55


@pytest.mark.parametrize("options", FILTERS)
@pytest.mark.parametrize(
    ("fill", "word"), [(np.nan, "missing"), (np.inf, "missing"), (None, "missing"), (0.0, "flat")]
)
def test_a_dropout_on_a_large_offset_is_silent_to_its_edges(sense, samples, options, fill, word):
    samples += 1e6
    samples[13_002:] += 5e4  # the sensor comes back at another level
    if fill is None:
        samples = [(0, samples[:11_099]), (13_002, samples[13_002:])]
    else:
        samples[11_099:13_002] = fill
    run = sense(samples, quiet=QUIET, size=100, **options)
    assert run.alarm_windows == [150, 151, 152]
    assert set(range(111, 130)) <= set(run.missing) <= {0, *range(111, 131)}
    assert run.warned(word) == run.warned("110.99 s") == 1


def test_strong_hum_outside_the_band_leaves_no_transient(sense, rng):
    samples = rng.standard_normal(200_000) + 3_000 * np.cos(2 * np.pi * 0.05 * np.arange(200_000))
    samples[120_000:121_000] = np.nan
    run = sense(samples, rate=1000.0, quiet=QUIET, band=(300.0, 400.0))
    assert run.alarm_windows == []
    assert run.missing == [120]


def test_a_constant_channel_is_left_out_with_one_warning(sense):
    run = sense(np.full(20_000, 7.0), quiet=QUIET)
    assert run.law is None
    assert len(run.warnings) == run.warned("flat") == 1


@pytest.mark.parametrize("options", [{}, {"whiten": True}])
def test_one_absurd_sample_spoils_nothing_far_from_it(sense, samples, options):
    samples[5_050] = 1e300
    run = sense(samples, quiet=QUIET, **options)
    assert [window for window in run.alarm_windows if abs(window - 50) > 5] == [150, 151, 152]


def test_a_clipped_signal_is_not_taken_for_a_flat_channel(sense, samples):
    samples[15_000:15_300] = np.clip(1e3 * np.sin(np.arange(300) * 2 * np.pi / 80), -20, 20)
    run = sense(samples, quiet=QUIET)
    assert (run.alarm_windows, run.missing) == ([150, 151, 152], [])


def test_a_gap_of_years_costs_nothing(prepared, samples):
    source = prepared([(0, samples), (10**12, samples)], size=10**6, quiet=QUIET).source
    firsts, end = [], 0
    while block := source.read(end):
        firsts.append(block.first)
        end = block.first + len(block.statistics)
    assert 10**10 in firsts
    assert end == 10**10 + 200


@pytest.mark.parametrize("rate", [33.3, 100.0, 441.7])
@pytest.mark.parametrize("start", [-0.5, 0.0, 20.26])
def test_windows_follow_time_at_any_rate_and_start(sense, rng, rate, start):
    times = start + np.arange(int(300 * rate)) / rate
    samples = rng.standard_normal(len(times)) * np.where((times >= 250) & (times < 251), 1e3, 1)
    run = sense(samples, rate=rate, own_start=start, quiet=(30.0, 200.0))
    assert run.alarm_windows == [250]
    assert run.missing == list(range(int(np.ceil(start))))


def test_windows_of_unequal_sample_counts_have_equal_mean_energy(sense, rng):
    run = sense(rng.standard_normal(220_000), rate=5.5, quiet=QUIET)
    assert run.statistics[::2].mean() == pytest.approx(4.5, rel=0.02)
    assert run.statistics[1::2].mean() == pytest.approx(4.5, rel=0.02)


def test_a_window_reports_if_it_lacks_only_a_sliver(sense, samples):
    samples[5_010:5_015], samples[6_010:6_050] = np.nan, np.nan
    run = sense(samples[:-6], own_start=0.03, quiet=QUIET)
    assert (run.missing, len(run.statistics)) == ([60], 200)


def test_an_absolute_file_is_placed_after_the_origin(sense, samples):
    run = sense(samples, own_start=1.7e9 + 10, absolute=True, origin=1.7e9, quiet=(10.0, 100.0))
    assert (run.opened, run.alarm_windows) == (1.7e9 + 10, [160, 161, 162])


@pytest.mark.parametrize(("origin", "warned"), [(1.7e9, True), (None, False)])
def test_a_unix_time_is_no_start_beside_dated_files(prepared, samples, origin, warned):
    sensor = prepared(samples, origin=origin, start=1.7e9 + 5)
    assert bool(sensor.warned("give a Unix time as a date")) == warned


def test_a_given_start_replaces_the_files(sense, samples):
    run = sense(samples, own_start=1.7e9, absolute=True, origin=1.6e9, start=5.0, quiet=(5.0, 99.0))
    assert (run.opened, run.alarm_windows) == (None, [155, 156, 157])


@pytest.mark.parametrize("options", [{}, {"band": (10.0, 30.0)}, {"track_seconds": 50.0}])
def test_skipping_ahead_gives_the_same_windows(prepared, rng, options):
    samples, options = rng.standard_normal(1_300_000), {"size": 10**5, "quiet": QUIET, **options}
    whole, late = (prepared(samples, **options).read(first) for first in (0, 12_000))
    np.testing.assert_allclose(late.statistics[12_000:], whole.statistics[12_000:], rtol=1e-6)
    assert not late.warned("missing")


def test_memory_does_not_grow_with_the_file(prepared, rng):
    block, peaks = rng.standard_normal(100_000), []
    for count in (70, 200):
        pieces = [(i * 100_000, block) for i in range(count)]
        source = prepared(pieces, rate=1e3, size=10**5, quiet=QUIET).source
        end = len(source.read(0).statistics)
        tracemalloc.start()
        while read := source.read(end):
            end = read.first + len(read.statistics)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert end == 20_000
    assert peaks[1] < peaks[0] + 50_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": (10.0, 60.0)}, "Nyquist frequency, 50 Hz"),
        ({"band": (-10.0, 20.0)}, "only an I/Q"),
        ({"quiet": (300.0, 400.0)}, "outside memory, which covers 0 to 200 s"),
        ({"quiet": (-90.0, -10.0)}, "outside memory, which covers 0 to 200 s"),
        ({"quiet": (180.0, 400.0)}, "mostly outside"),
        ({"quiet": (10.0, 11.5)}, "at least 4 s"),
        ({"window_seconds": 150.0}, "at least 600 s"),
        ({"window_seconds": 0.001}, "at least one sample, 0.01 s. The rate is from"),
        ({"window_seconds": 1e6}, "limit is 10,000,000"),
    ],
)
def test_impossible_options_name_the_limit(prepared, samples, options, message):
    with pytest.raises(InputError, match=message):
        prepared(samples, **options)


@pytest.mark.parametrize(("since", "warnings"), [(-0.5, 0), (-30.0, 1)])
def test_a_quiet_stretch_that_overhangs_is_cut_to_the_file(prepared, samples, since, warnings):
    run = prepared(samples, quiet=(since, 100.0))
    assert run.warned("partly outside") == warnings
    assert run.fit[:4] == (0.0, 100.0, False, 100)
