import gzip
import io
import os
import sys

import numpy as np
import obspy
import pymseed
import pytest
from numpy.testing import assert_array_equal

from sensemble.errors import InputError
from sensemble.node.readers import miniseed, open_stream, opening, traces
from sensemble.recording import Recording

LEAP = 1_483_228_800  # 2017 began after a leap second
ROLLOVER = 1024 * 7 * 86_400
NOON = 1_709_294_400
COUNTS = np.random.default_rng(1).integers(-9999, 9999, 6000, dtype=np.int32)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "day[1]*.csv"  # Neither a pattern nor a hint.


def trace(first=0, last=6000, channel="HHZ", rate=50, late=0):
    start = obspy.UTCDateTime(NOON + late + first / 50)
    header = {"station": "A", "channel": channel, "sampling_rate": rate, "starttime": start}
    return obspy.Trace(COUNTS[first:last].copy(), header)


def records(*parts, length=512):
    saved = io.BytesIO()
    obspy.Stream(list(parts)).write(saved, "MSEED", reclen=length)
    return saved.getvalue()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["MSEED", "SAC", "SACXY", "GSE2", "SLIST", "TSPAIR", "SH_ASC"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_formats_are_recognised_by_content(read, tmp_path, path, name, pack):
    trace(last=500).write(str(tmp_path / "plain"), name)
    path.write_bytes(pack((tmp_path / "plain").read_bytes()))
    got = read(path)
    assert (got.rate, got.start, got.absolute, got.warnings) == (50, NOON, True, "")
    assert_array_equal(got.samples, COUNTS[:500])


@pytest.mark.parametrize("piece", [2048, 1 << 18])
def test_records_out_of_order_are_joined_with_gaps_kept_and_overlaps_dropped(
    read, path, monkeypatch, piece
):
    monkeypatch.setattr(miniseed, "PIECE_BYTES", piece)
    late = records(trace(4000, 6000), length=4096)
    path.write_bytes(late + records(trace(0, 2000), trace(channel="HHN"), trace(1900, 3000)))
    got = read(path, channel="HHZ")
    assert_array_equal(got.samples, np.r_[COUNTS[:3000], np.full(1000, np.nan), COUNTS[4000:]])
    assert got.warnings.endswith("100 samples overlap earlier ones and are left out")
    assert "\n" not in got.warnings


def test_the_vertical_channel_is_the_default_and_the_others_are_named(read, path):
    path.write_bytes(records(trace(last=10, channel="HHE"), trace(last=20)))
    got = read(path)
    assert len(got.samples) == 20
    assert "only .A..HHZ is read" in got.warnings
    assert len(read(path, channel=".A..HHE").samples) == 10
    with pytest.raises(InputError, match="no channel 'BHZ'"):
        read(path, channel="BHZ")


def test_a_torn_record_and_a_second_rate_are_reported(read, path):
    path.write_bytes(records(trace(0, 3000), trace(5000, 5100, rate=20), trace(0, 50))[:-100])
    got = read(path)
    assert_array_equal(got.samples, COUNTS[:3000])
    assert "412 bytes are not whole" in got.warnings
    assert "100 samples are not at the main rate" in got.warnings


@pytest.mark.parametrize("piece", [1000, 1 << 18])
def test_version_3_is_read_without_obspy(read, path, monkeypatch, piece):
    with pymseed.MS3TraceList() as saved:
        saved.add_data("FDSN:XX_A__H_H_Z", COUNTS, "i", 50, starttime_seconds=NOON + 0.25)
        saved.to_file(path, format_version=3, max_record_length=700)
    monkeypatch.setattr(miniseed, "PIECE_BYTES", piece)
    monkeypatch.setitem(sys.modules, "obspy", None)
    got = read(path, channel="HHZ")
    assert (got.rate, got.start, got.warnings) == (50, NOON + 0.25, "")
    assert_array_equal(got.samples, COUNTS)
    damaged = bytearray(path.read_bytes())
    damaged[5000] ^= 1  # only the checksum shows it
    path.write_bytes(damaged)
    got = read(path)
    assert 0 < np.isnan(got.samples).sum() < 400
    assert_array_equal(np.where(np.isnan(got.samples), COUNTS, got.samples), COUNTS)
    assert "not whole miniSEED records" in got.warnings


@pytest.mark.parametrize(("at", "words"), [(2048, "512 bytes"), (2148, "damaged records")])
def test_damage_costs_only_its_own_record(read, path, at, words):
    data = bytearray(records(trace()))
    data[at:2560] = b"\xff" * (2560 - at)
    path.write_bytes(data)
    got = read(path)
    assert 0 < np.isnan(got.samples).sum() < 250
    assert_array_equal(np.where(np.isnan(got.samples), COUNTS, got.samples), COUNTS)
    assert words in got.warnings


def test_records_may_change_their_type_of_number(read, path):
    floats = trace(3000)
    floats.data = floats.data.astype("f4")
    path.write_bytes(records(trace(0, 3000)) + records(floats))
    assert_array_equal(read(path).samples, COUNTS)


def test_records_that_do_not_state_their_length_or_wrap_their_fraction_are_read(read, path):
    saved = io.BytesIO()
    trace(last=1000, late=1).write(saved, "MSEED", reclen=512, encoding="STEIM1")
    data = bytearray(saved.getvalue())
    for at in range(0, len(data), 512):
        data[at + 39], data[at + 46 : at + 48] = 0, b"\0\0"  # no blockettes
    data[26], data[28:30] = 0, (10_000).to_bytes(2)
    path.write_bytes(data)
    got = read(path)
    assert_array_equal(got.samples, COUNTS[:1000])
    assert got.start == pytest.approx(NOON + 1, abs=2e-4)


def test_after_a_leap_second_the_samples_keep_their_utc_times(read, path):
    """Each record lasts 3 s, and the one from 23:59:59 ends at 00:00:01."""
    late = LEAP - 10 - NOON
    parts = [trace(at, at + 150, late=late - (at > 500)) for at in range(0, 1500, 150)]
    path.write_bytes(b"".join(map(records, parts)))
    got = read(path)
    assert_array_equal(got.samples, np.r_[COUNTS[:500], np.nan, COUNTS[551:1500]])
    assert "leap second before 2017-01-01 00:00:00 UTC" in got.warnings


def test_a_record_may_start_in_the_leap_second(read, path):
    late = LEAP - 2 - NOON
    sixtieth = bytearray(records(trace(100, 150, late=late - 1)))
    sixtieth[26] = 60
    after = records(trace(150, 400, late=late - 1))
    path.write_bytes(records(trace(0, 100, late=late)) + sixtieth + after)
    got = read(path)
    assert_array_equal(got.samples[:100], COUNTS[:100])
    assert_array_equal(got.samples[150:], np.r_[np.nan, COUNTS[201:400]])


def test_a_recorder_that_ignored_the_leap_second_loses_nothing(read, path):
    path.write_bytes(records(trace(late=LEAP - 30 - NOON)))
    got = read(path)
    assert_array_equal(got.samples, COUNTS)
    assert not got.warnings


@pytest.mark.parametrize("late", [-ROLLOVER, ROLLOVER, -NOON, 366 * 86_400, -86_400])
@pytest.mark.parametrize("first", [0, 3000, 5900])
def test_records_with_a_stray_date_are_left_out_and_named(read, path, first, late):
    parts = trace(0, first), trace(first, first + 100, late=late), trace(first + 100)
    path.write_bytes(records(*filter(len, parts)))
    got, kept = read(path), COUNTS.astype(float)
    kept[first : first + 100] = np.nan
    assert (got.start, got.absolute) == (NOON + 2 * (first == 0), True)
    assert_array_equal(got.samples, kept[100 * (first == 0) : 6000 - 100 * (first == 5900)])
    assert f"2 s dated {parts[1].stats.starttime.date}" in got.warnings


@pytest.mark.parametrize("late", [-3600, -30, 7200])
def test_records_misdated_by_hours_are_known_by_the_gap_that_they_leave(read, path, late):
    path.write_bytes(records(trace(0, 3000), trace(3000, 3100, late=late), trace(3100)))
    got = read(path)
    assert (got.start, "stray samples are left out: 2 s dated" in got.warnings) == (NOON, True)
    assert_array_equal(got.samples, np.r_[COUNTS[:3000], np.full(100, np.nan), COUNTS[3100:]])


@pytest.mark.parametrize(("first", "days"), [(3000, 7000), (5000, 400), (5300, 30)])
def test_an_honest_long_gap_stays(path, first, days):
    path.write_bytes(records(trace(0, first), trace(first, late=days * 86_400)))
    chunks = list(open_stream(Recording(str(path)), pytest.fail).chunks())
    assert [chunk.index for chunk in chunks] == [0, first + days * 86_400 * 50]


@pytest.mark.parametrize("stamped_at", [50, 62.5])
def test_a_true_rate_overrules_the_header_whichever_the_dates_follow(read, path, stamped_at):
    parts = [trace(at, at + 100, late=at / stamped_at - at / 50) for at in range(0, 1000, 100)]
    path.write_bytes(b"".join(map(records, parts)))
    got = read(path, true_sample_rate=62.5)
    assert (got.rate, got.warnings) == (62.5, "")
    assert_array_equal(got.samples, COUNTS[:1000])


@pytest.mark.parametrize("name", ["MSEED", "SAC"])
def test_an_error_of_our_own_is_not_blamed_on_the_file(read, path, monkeypatch, name):
    trace().write(str(path), name)
    monkeypatch.setattr(miniseed, "_channel", None)
    monkeypatch.setattr(traces.EntryPoint, "load", None)
    with pytest.raises(TypeError):
        read(path)


def test_simultaneous_traces_without_names_are_channels(read, tmp_path):
    parts = [obspy.Trace(COUNTS[i : i + 50].astype("f4"), {"delta": 0.02}) for i in (0, 50)]
    with pytest.warns(UserWarning, match="CREATING"):
        obspy.Stream(parts).write(str(tmp_path / "shot"), "SEGY", data_encoding=5)
    got = read(tmp_path / "shot", channel=1)
    assert_array_equal(got.samples, COUNTS[50:100])
    assert not got.absolute


def test_a_pickle_is_not_loaded(read, tmp_path):
    trace().write(str(tmp_path / "saved"), "PICKLE")
    with pytest.raises(InputError, match="not recognised"):
        read(tmp_path / "saved")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_too_large_to_read_at_once_is_refused(read, path, monkeypatch, pack):
    monkeypatch.setattr(traces, "MAX_WHOLE_BYTES", 1000)
    path.write_bytes(pack(bytes(2000)))
    with pytest.raises(InputError, match="must be miniSEED"):
        read(path)


def test_without_obspy_the_message_says_how_to_install_it(read, path, monkeypatch):
    trace().write(str(path), "SAC")
    monkeypatch.setitem(sys.modules, "obspy", None)
    with pytest.raises(InputError, match=r'pip install "\.\[seismic\]"'):
        read(path)


@pytest.mark.parametrize("station", ["UH1", "UH2", "UH3", "UH4"])
def test_the_originals_hold_the_same_samples_as_their_csv_files(read, shared, station):
    folder = shared / "data/seismic"
    original, table = read(next(folder.glob(f"*{station}*.gz"))), read(folder / f"{station}.csv")
    assert original.rate == table.rate
    assert original.start - 1_274_977_443.68 == pytest.approx(table.start, abs=1e-5)
    assert_array_equal(original.samples, table.samples)


def test_the_launcher_imports_libmseed_only_for_a_file_that_needs_it(tmp_path, path, monkeypatch):
    imported = []
    monkeypatch.setattr(opening.importlib, "import_module", imported.append)
    os.mkfifo(tmp_path / "pipe")  # opening it would wait for a writer
    (tmp_path / "table.csv").write_text("time,value\n0,1\n")
    for name in ("pipe", "table.csv", "absent", "absent*"):
        opening.preload_reader(Recording(str(tmp_path / name)))
    assert imported == []
    path.write_bytes(records(trace()))
    opening.preload_reader(Recording(str(path)))
    assert imported == ["pymseed"]
