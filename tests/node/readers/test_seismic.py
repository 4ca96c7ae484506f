import gzip
import io
import sys

import numpy as np
import obspy
import pytest
from numpy.testing import assert_array_equal

from sensemble.errors import InputError
from sensemble.node.readers import miniseed, traces

NOON = 1_709_294_400
COUNTS = np.random.default_rng(1).integers(-9999, 9999, 6000, dtype=np.int32)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "day[1]*.csv"  # Neither a pattern nor a hint.


def trace(first=0, last=6000, channel="HHZ", rate=50):
    start = obspy.UTCDateTime(NOON + first / 50)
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
