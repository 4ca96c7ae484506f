"""Raw, NumPy and SigMF files, which share one decoder."""

import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import sigmf
from numpy.testing import assert_allclose, assert_array_equal

from sensemble.errors import InputError
from sensemble.node.readers import open_stream
from sensemble.recording import Recording

MATRIX = np.arange(30).reshape(10, 3)


@pytest.mark.parametrize(
    ("name", "stored"),
    [
        ("cu8", np.array([0, 255, 127, 191], "u1")),
        ("cs8", np.array([-128, 127, 0, 64], "i1")),
        ("cs16", np.array([-32768, 32767, 0, 16384], "<i2")),
        ("cf32", np.array([-1, 1, 0, 0.5], "<f4")),
    ],
)
def test_raw_iq_is_centred_and_takes_its_rate_from_the_name(read, tmp_path, name, stored):
    path = tmp_path / f"g001_433.92M_250k.{name}"
    path.write_bytes(stored.tobytes() + b"\0")
    got = read(path)
    assert_allclose(got.samples, [-1 + 1j, 0.5j], atol=0.012)
    assert got.rate == 250_000
    assert "cut short" in got.warnings
    assert read(path, sample_rate=1e6).rate == 1e6


def test_a_frequency_in_the_name_is_not_a_rate(read, tmp_path):
    for name in ("a_868M_2.4Msps.cu8", "a_868M_100kHz.cu8", "a.bin"):
        (tmp_path / name).write_bytes(bytes(range(200)))
    assert read(tmp_path / "a_868M_2.4Msps.cu8").rate == 2.4e6
    with pytest.raises(InputError, match="set `sample_rate`"):
        read(tmp_path / "a_868M_100kHz.cu8")
    with pytest.raises(InputError, match="set `format`"):
        read(tmp_path / "a.bin")


def test_memory_does_not_grow_with_the_file(tmp_path):
    path = tmp_path / "long_2400k.cu8"
    with path.open("wb") as file:
        file.truncate(64 << 20)
    tracemalloc.start()
    count = sum(len(c.samples) for c in open_stream(Recording(str(path)), pytest.fail).chunks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 32 << 20
    assert peak < 4 << 20


def test_no_format_library_is_imported_before_it_is_needed():
    code = "import sys, node.readers; print({'obspy', 'soundfile', 'sigmf'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("dtype", ["u1", ">i2", "i8", "f2", ">f8", "c8", "c16"])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("matrix", [MATRIX, MATRIX.T], ids=["tall", "wide"])
def test_an_array_has_time_on_its_longer_axis(read, tmp_path, dtype, order, matrix):
    np.save(tmp_path / "a.npy", np.array(matrix, dtype, order=order))
    got = read(tmp_path / "a.npy", sample_rate=5, channel=1)
    assert_array_equal(got.samples, MATRIX[:, 1])
    assert got.warnings == ""


def test_an_array_cut_short_or_followed_by_another_warns(read, tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.arange(10.0))
    data = path.read_bytes()
    path.write_bytes(data[:-12])
    assert "8 of its 10 samples" in read(path, sample_rate=1).warnings
    path.write_bytes(data * 2)
    assert "after the first array" in read(path, sample_rate=1).warnings


def test_an_array_of_objects_is_refused(read, tmp_path):
    np.save(tmp_path / "a.npy", np.array([1, None]))
    with pytest.raises(InputError, match="plain array of numbers"):
        read(tmp_path / "a.npy", sample_rate=1)


@pytest.mark.parametrize("suffix", [".sigmf-meta", ".sigmf-data", ".sigmf"])
def test_sigmf_written_by_the_reference_library_is_read(read, tmp_path, suffix):
    samples = (MATRIX * (1 + 2j)).astype("<c8")
    samples.tofile(tmp_path / "a.sigmf-data")
    fields = {"core:datatype": "cf32_le", "core:sample_rate": 100, "core:num_channels": 3}
    written = sigmf.SigMFFile(data_file=tmp_path / "a.sigmf-data", global_info=fields)
    written.add_capture(0, {"core:datetime": "2024-03-01T12:00:00.5Z"})
    written.tofile(tmp_path / "a.sigmf-meta")
    written.archive(str(tmp_path / "a.sigmf"))
    got = read(tmp_path / f"a{suffix}", channel=2)
    assert (got.rate, got.start, got.absolute) == (100, 1_709_294_400.5, True)
    assert_array_equal(got.samples, samples[:, 2])


@pytest.mark.parametrize(
    "later", [{"core:datetime": "2024-03-01T12:00:00.400Z"}, {"core:global_index": 4}]
)
def test_sigmf_skips_header_bytes_and_keeps_the_gap_between_captures(read, tmp_path, later):
    first, second = np.array([[1, 2], [3, 4]], ">f4")
    (tmp_path / "a.dat").write_bytes(b"abc" + first.tobytes() + b"d" + second.tobytes() + b"ef")
    fields = {"datatype": "rf32_be", "sample_rate": 10, "dataset": "a.dat", "trailing_bytes": 2}
    opening = {"core:datetime": "2024-03-01T12:00:00Z", "core:global_index": 0}
    captures = [
        {"core:sample_start": 0, "core:header_bytes": 3, **opening},
        {"core:sample_start": 2, "core:header_bytes": 1, **later},
    ]
    meta = {"global": {f"core:{key}": value for key, value in fields.items()}, "captures": captures}
    (tmp_path / "a.sigmf-meta").write_text(json.dumps(meta))
    got = read(tmp_path / "a.sigmf-meta")
    assert_array_equal(got.samples, [1, 2, np.nan, np.nan, 3, 4])
    assert got.warnings == ""


@pytest.mark.parametrize(
    ("meta", "cause"),
    [
        ("{", "not valid.*line 1"),
        ('{"global": {}}', "lacks 'core:datatype'"),
        ('{"global": {"core:datatype": "ci16"}}', "'ci16' is not a datatype"),
    ],
)
def test_bad_sigmf_metadata_is_refused(read, tmp_path, meta, cause):
    (tmp_path / "a.sigmf-data").write_bytes(bytes(8))
    (tmp_path / "a.sigmf-meta").write_text(meta)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.sigmf-data")


def test_the_sigmf_logo_matches_the_reference_library(read, shared):
    path = shared / "data/sigmf/sigmf_logo.sigmf-meta"
    expected = sigmf.sigmffile.fromfile(str(path)).read_samples()
    assert expected.shape == (288_000, 2)
    assert_array_equal(read(path, channel=1).samples, expected[:, 1])


@pytest.fixture
def captured(read, tmp_path):
    """A SigMF pair at 10 Hz, with ten samples to a capture."""

    def parse(*captures, **keys):
        np.arange(10 * len(captures), dtype="<c8").tofile(tmp_path / "a.sigmf-data")
        listed = [{"sample_start": 10 * i} | capture for i, capture in enumerate(captures)]
        meta = {
            "global": {"core:datatype": "cf32_le", "core:sample_rate": 10},
            "captures": [{f"core:{key}": value for key, value in c.items()} for c in listed],
        }
        (tmp_path / "a.sigmf-meta").write_text(json.dumps(meta))
        got = read(tmp_path / "a.sigmf-meta", **keys)
        got.places = np.flatnonzero(np.isfinite(got.samples))[::10].tolist()
        return got

    return parse


def test_a_capture_without_a_global_index_has_its_sample_start(captured):
    assert captured({}, {"global_index": 25}, {}, {"global_index": 50}).places == [0, 25, 35, 50]
    assert captured({"global_index": 900}, {"global_index": 915}).places == [0, 15]


def test_captures_with_stray_or_backward_dates_are_named(captured):
    dates = ["1970-01-01T00:00:09Z", *[f"2024-03-01T12:00:0{s}Z" for s in (0, 5, 2)]]
    got = captured(*[{"datetime": date} for date in dates])
    assert (got.start, got.samples[0], got.places) == (1_709_294_400, 10, [0, 50, 60])
    assert "dated 1970" in got.warnings
    assert "dated before the end" in got.warnings


def test_a_band_picks_the_captures_of_one_tuning(captured):
    hops = [{"frequency": 100}, {"frequency": 200}, {}, {"frequency": 100}]
    got = captured(*hops, band=(198, 201))
    assert (got.places, got.metadata.centre_frequency) == ([10, 20], 200)
    assert captured(*hops, centre_frequency=100).places == [0, 30]
    assert "all are read as one" in captured(*hops).warnings


@pytest.mark.parametrize("capture", [{"datetime": 5}, {"datetime": "noon"}, {"global_index": 0.5}])
def test_a_bad_value_in_a_capture_is_named(captured, capture):
    with pytest.raises(InputError, match=f"not valid: core:{next(iter(capture))}"):
        captured(capture)


def test_a_counter_that_pauses_or_starts_again_still_shows_later_gaps(captured):
    assert captured(*[{"global_index": i} for i in (900, 0, 15)]).places == [0, 10, 25]
    noon, later = ({"datetime": f"2024-03-01T12:00:0{s}Z"} for s in (0, 5))
    assert captured(noon, later | {"global_index": 10}, {"global_index": 25}).places == [0, 50, 65]
    assert captured(noon, later, {"global_index": 60}).places == [0, 50, 60]


@pytest.mark.parametrize("clock", ["13:00:00.000000", "12:00:00Z", "12:00:00+00:00Z"])
def test_a_capture_without_a_zone_takes_the_nodes(captured, clock):
    got = captured({"datetime": f"2024-03-01T{clock}"}, time_zone="Europe/Berlin")
    assert (got.start, got.warnings) == (1_709_294_400, "")


def test_an_undated_sigmf_is_dated_by_its_name(captured, read, tmp_path):
    captured({})
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_stem("20240301T120000Z"))
    assert read(tmp_path / "20240301T120000Z.sigmf-meta").start == 1_709_294_400


def test_a_retuning_by_a_sliver_of_the_band_loses_no_capture(captured):
    got = captured({"frequency": 200}, {"frequency": 200.01}, band=(198, 201))
    assert (got.places, got.warnings) == ([0, 10], "")
