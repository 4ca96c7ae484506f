"""One sensor in many files, or in several channels."""

import json
import os
import tracemalloc
from datetime import UTC, datetime

import numpy as np
import obspy
import pytest
import soundfile
from numpy.testing import assert_array_equal

from sensemble.errors import InputError
from sensemble.node.readers import open_channels, open_stream
from sensemble.recording import Recording

NOON = 1_709_294_400
VALUES = np.random.default_rng(1).integers(-9999, 9999, 3000).astype(np.float32)


def sigmf(path, first, last, late=0.0, rate=50, values=VALUES):
    stamp = datetime.fromtimestamp(NOON + late + first / 50, UTC).isoformat()[:-6] + "Z"
    about = {"core:datatype": "rf32_le", "core:sample_rate": rate}
    meta = {"global": about, "captures": [{"core:sample_start": 0, "core:datetime": stamp}]}
    path.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    values[first:last].tofile(path.with_suffix(".sigmf-data"))


def seismic(path, *spans, name="XX.A..HHZ", late=0.0, rate=50, kind="MSEED", gain=1):
    header = dict(zip(("network", "station", "location", "channel"), name.split("."), strict=True))
    parts = [
        obspy.Trace(
            gain * VALUES[first:last],
            header | {"sampling_rate": rate, "starttime": NOON + late + first / 50},
        )
        for first, last in spans
    ]
    obspy.Stream(parts).write(str(path), kind)


def miniseed(path, first, last, **options):
    seismic(path, (first, last), **options)


def sac(path, first, last, **options):
    seismic(path, (first, last), kind="SAC", **options)


def channels(path, **options):
    streams = open_channels(Recording(str(path), **options), pytest.fail)
    return [np.concatenate([chunk.samples for chunk in stream.chunks()]) for stream in streams]


@pytest.mark.parametrize("write", [sigmf, miniseed, sac])
def test_dated_files_go_by_their_dates_with_gaps_kept_and_overlaps_dropped(read, tmp_path, write):
    for name, span in {"a": (2500, 3000), "b": (0, 1000), "c": (900, 2000)}.items():
        write(tmp_path / name, *span)
    got = read(tmp_path / "*")
    assert (got.start, got.absolute) == (NOON, True)
    assert_array_equal(got.samples, np.r_[VALUES[:2000], np.full(500, np.nan), VALUES[2500:]])
    assert got.warnings.endswith("100 samples overlap another file's and are left out")


def test_a_later_file_fills_a_gap_in_an_earlier_one(read, tmp_path):
    seismic(tmp_path / "day", (0, 1000), (2000, 3000))
    seismic(tmp_path / "sent late", (1000, 2000))
    got = read(tmp_path / "*")
    assert_array_equal(got.samples, VALUES)
    assert not got.warnings


def test_files_dated_only_to_the_second_are_one_take(read, tmp_path):
    sigmf(tmp_path / "a", 0, 1030)
    sigmf(tmp_path / "b", 1030, 3000, late=-0.6)
    assert_array_equal(read(tmp_path / "*.sigmf-meta").samples, VALUES)


@pytest.mark.parametrize("write", [sigmf, miniseed])
@pytest.mark.parametrize(("late", "year"), [(-NOON, "1970"), (1024 * 7 * 86_400, "2043")])
def test_a_file_with_a_stray_date_is_left_out_and_named(read, tmp_path, write, late, year):
    write(tmp_path / "odd", 0, 500, late=late)
    write(tmp_path / "b", 500, 2000)
    write(tmp_path / "c", 2000, 3000)
    got = read(tmp_path / "*")
    assert_array_equal(got.samples, VALUES[500:])
    assert "/odd" in got.warnings
    assert f"dated {year}" in got.warnings


def test_undated_files_go_end_to_end_in_natural_or_listed_order(read, tmp_path):
    for number, part in zip((1, 2, 10), np.split(VALUES, 3), strict=True):
        np.save(tmp_path / f"take{number}", part)
    (tmp_path / "take11.npy").touch()
    (tmp_path / "._take1.npy").write_bytes(b"left by macOS")
    got = read(tmp_path / "*.npy", sample_rate=50)
    assert_array_equal(got.samples, VALUES)
    assert "end to end, from take1.npy to take10.npy" in got.warnings
    assert "take11.npy: the file is empty, and is left out" in got.warnings
    listed = read(tmp_path / "take2.npy", more_paths=(f"{tmp_path}/take1.npy",), sample_rate=50)
    assert_array_equal(listed.samples, np.r_[VALUES[1000:2000], VALUES[:1000]])


@pytest.mark.parametrize(("second_start", "gap"), [(0, 0), (30, 500)])
def test_tables_follow_their_own_clock_unless_it_restarts(read, tmp_path, second_start, gap):
    for name, start, part in (("a", 0, VALUES[:1000]), ("b", second_start, VALUES[1000:2000])):
        rows = np.column_stack((start + np.arange(1000) / 50, part))
        np.savetxt(tmp_path / f"{name}.csv", rows, "%.2f", ",", header="time,x", comments="")
    expected = np.r_[VALUES[:1000], np.full(gap, np.nan), VALUES[1000:2000]]
    assert_array_equal(read(tmp_path / "?.csv").samples, expected)


def test_a_name_that_exists_is_no_wildcard(read, tmp_path):
    (folder := tmp_path / "run[1]" / "2024").mkdir(parents=True)
    miniseed(folder / "a[0]", 0, 1000)
    miniseed(folder / "a0", 1000, 3000)
    assert_array_equal(read(folder / "a[0]").samples, VALUES[:1000])
    assert_array_equal(read(folder / "a*").samples, VALUES)
    assert_array_equal(read(tmp_path / "**" / "a*").samples, VALUES)


@pytest.mark.parametrize(
    ("write", "options", "message"),
    [
        (sigmf, {"rate": 100}, "at 100 Hz, and a.* at 50 Hz"),
        (miniseed, {"rate": 100}, "at 100 Hz, and a at 50 Hz"),
        (sigmf, {"late": -20}, "both start at 2024-03-01 12:00:00 UTC"),
        (miniseed, {"name": "XX.B..HHZ"}, "several stations"),
    ],
)
def test_files_that_are_not_one_sensor_are_refused(read, tmp_path, write, options, message):
    write(tmp_path / "a", 0, 1000)
    write(tmp_path / "b", 1000, 2000, **options)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "*")


def test_an_undated_file_among_dated_ones_is_refused(read, tmp_path):
    sigmf(tmp_path / "a", 0, 1000)
    np.save(tmp_path / "b", VALUES)
    with pytest.raises(InputError, match=r"b\.npy: it states no date"):
        read(tmp_path / "*", sample_rate=50)


def test_many_files_take_one_descriptor_little_memory_and_few_warnings(tmp_path):
    for number in range(60):
        soundfile.write(tmp_path / f"{number}.wav", np.zeros((20_000, 2)), 8000)
    warnings, count, most = [], 0, 0
    idle = len(os.listdir("/dev/fd"))  # noqa: PTH208
    tracemalloc.start()
    for chunk in open_stream(Recording(f"{tmp_path}/*.wav"), warnings.append).chunks():
        count += len(chunk.samples)
        most = max(most, len(os.listdir("/dev/fd")))  # noqa: PTH208
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 60 * 20_000
    assert most <= idle + 2
    assert peak < count * 4 * 0.8
    assert len(warnings) == 5


@pytest.mark.parametrize(
    ("channel", "gains"),
    [("HH?", [1, 2, 3]), ("hh[ZN]", [2, 3]), (("HHZ", "HHE"), [3, 1]), ("HHN", [2])],
)
def test_components_may_each_have_their_own_files(tmp_path, channel, gains):
    for gain, code in enumerate(("HHE", "HHN", "HHZ", "LHZ"), 1):
        for first in (0, 1500):
            name = f"XX.HHA..{code}"
            sac(tmp_path / f"{code}.{first}", first, first + 1500, name=name, gain=gain)
    assert_array_equal(channels(tmp_path / "*", channel=channel), np.outer(gains, VALUES))


def test_a_wildcard_must_not_mix_stations_or_rates_by_accident(tmp_path):
    miniseed(tmp_path / "a", 0, 3000)
    miniseed(tmp_path / "b", 0, 3000, name="XX.B..HHZ", gain=2)
    miniseed(tmp_path / "c", 0, 3000, name="XX.B..LHZ", rate=1)
    with pytest.raises(InputError, match="several stations"):
        channels(tmp_path / "*", channel="HH?")
    with pytest.raises(InputError, match="50 Hz and 1 Hz"):
        channels(tmp_path / "*", channel="B.*.?HZ")
    with pytest.raises(InputError, match=r"no channel 'BH\?'.*XX.B..LHZ"):
        channels(tmp_path / "*", channel="BH?")
    assert_array_equal(channels(tmp_path / "*", channel="B.*.HH?"), [2 * VALUES])


def test_columns_and_tracks_are_channels_too(tmp_path):
    table = np.outer(VALUES, [1, 2, 3])
    names = "accel x,accel y,Level [dB]"
    np.savetxt(tmp_path / "a.csv", table, "%g", ",", header=names, comments="")
    soundfile.write(tmp_path / "a.wav", table, 50, "DOUBLE")
    np.save(tmp_path / "a.npy", table)
    for name, channel, columns in [
        ("a.csv", "Accel*", [0, 1]),
        ("a.csv", "Level [dB]", [2]),
        ("a.wav", (2, 0), [2, 0]),
        ("a.npy", "*", [0, 1, 2]),
    ]:
        got = channels(tmp_path / name, channel=channel, sample_rate=50)
        assert_array_equal(got, table.T[columns])


def test_a_pipe_has_one_channel():
    with pytest.raises(InputError, match="one channel"):
        channels("-", live=True, channel=(0, 1))


def test_a_sample_that_recurs_by_chance_is_no_overlap(read, tmp_path):
    values = VALUES.copy()
    values[1059] = values[1029]  # where the name would put the last sample of the first file
    sigmf(tmp_path / "a", 0, 1030, values=values)
    sigmf(tmp_path / "b", 1030, 3000, late=-0.6, values=values)
    assert_array_equal(read(tmp_path / "*.sigmf-meta").samples, values)


def test_a_band_picks_the_files_of_one_tuning(read, tmp_path):
    for second, megahertz in enumerate((868, 434, 868, 434)):
        VALUES[:2000].tofile(tmp_path / f"20240301_12000{second}Z_{megahertz}MHz_1ksps.cf32")
    got = read(tmp_path / "*.cf32", band=(434e6, 434e6 + 100))
    assert (got.start, got.metadata.centre_frequency) == (NOON + 1, 434e6)
    assert_array_equal(np.isnan(got.samples), np.repeat([False, True, False], 1000))
