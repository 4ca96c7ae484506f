"""What a file's name says, and samples that belie it."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sensemble.errors import InputError
from sensemble.node.readers.names import read_name

FIVE = 1_714_539_600  # 2024-05-01T05:00:00Z


@pytest.mark.parametrize(
    ("name", "kind", "rate", "centre"),
    [
        ("g001_433.92M_250k.cu8", "cu8", 250e3, 433.92e6),
        ("RTL-SDR-20240501_050000-433_92MHz-2_4MSps-1MHz.complex16s", "cs8", 2.4e6, 433.92e6),
        ("HackRF-2_45GHz-500KSps-1_75MHz.complex", "cf32", 5e5, 2.45e9),
        ("USRP-868,3MHz-1,024MSps-1MHz.complex32s", "cs16", 1.024e6, 868.3e6),
        ("gqrx_20240501_050000_433920000_1800000_fc.raw", "cf32", 1.8e6, 433.92e6),
        ("2024-05-01_05-00-00_6000000SPS_1700000000Hz.s16", "cs16", 6e6, 1.7e9),
        ("2024-05-01_05-00-00_2MSPS_137100kHz.cf32", "cf32", 2e6, 137.1e6),
        ("a-f4.339200e+08-s2.000000e+06-t20240501050000.cfile", "cf32", 2e6, 433.92e6),
        ("pass_fc=137.1M_fs=1024k.cu8", "cu8", 1.024e6, 137.1e6),
        ("g001_2Msps.cu8", "cu8", 2e6, None),
        ("rx_1_250ksps.cu8", "cu8", 250e3, None),
        ("rx_2_048ksps.cu8", "cu8", None, None),
        ("rx_62_5ksps.cu8", "cu8", None, None),
        ("tone_22_050k.s16le", "s16le", None, None),
        ("sigdigger_20240501_050000Z_2560000_433500000_float32_iq.raw", "cf32", 2.56e6, 433.5e6),
        ("tone_48k.s16le", "s16le", 48e3, None),
        ("ft8_7074k_12k.cs16", "cs16", 12e3, None),
        ("radio4_198k.cs16", "cs16", None, None),
        ("wwv_10000k.cf32", "cf32", None, None),
        ("fm_100.1M.cu8", "cu8", None, 100.1e6),
        ("capture_2_4Msps.cu8", "cu8", None, None),
        ("SDRSharp_20240501_050000Z_433920000Hz_IQ.wav", None, None, 433.92e6),
        ("20240501T050000Z_7100000_roof_iq.wav", None, None, 7.1e6),
        ("kiwi.local_2024-05-01T05_00_00Z_7100.00_iq.wav", None, None, 7.1e6),
    ],
)
def test_a_name_gives_the_format_rate_and_frequency(name, kind, rate, centre):
    named = read_name(Path(name))
    assert (named.format, named.rate, named.centre) == (kind, rate, centre)


@pytest.mark.parametrize(
    ("name", "after", "zone"),
    [
        ("20240501_050000.WAV", 0, None),
        ("20240501_050000T.WAV", 0, None),
        ("20240501_050000_250.WAV", 0.25, None),
        ("SMA01234_0+1_20240501$050000.wav", 0, None),
        ("5678.240501050000.wav", 0, None),
        ("20240501T050000+1000_REC.flac", 0, 10),
        ("SWIFT_20240501_050000(-0500).wav", 0, -5),
        ("HDSDR_20240501_050000Z_7100kHz_RF.wav", 0, 0),
        ("baseband_433920000Hz_05-00-00_01-05-2024.wav", 0, None),
        ("01-May-2024 050000.500 7.100MHz.wav", 0.5, None),
        ("rec.2024-05-01T05_00_00_125.wav", 0.125, None),
        ("gqrx_20240501_050000_433920000.wav", 0, 0),
        ("2024-05-01_05-00-00-500_6000000SPS_1700000000Hz.cf32", 0.5, 0),
        ("Pluto-20240501_050000-1000MHz-1MSps.complex", 0, None),
        ("20240501_050000_433.92M_250k.cu8", 0, None),
        ("x_20240501_050000_UTC+2.wav", 0, 2),
        ("x_20240501_050000 GMT-3.wav", 0, -3),
        ("x_20240501_050000_UTC+5-30.wav", 0, 5.5),
        ("x_20240501_050000+02.wav", 0, 2),
        ("x_20240501_050000-02.wav", 0, None),
        ("x_20240501_050000_PDT.wav", 0, -7),
        ("x_20240501_050000_WEST.wav", 0, None),
        ("x 2024-05-01 05-00-00 PM.wav", 12 * 3600, None),
        ("x 2024-05-01 at 12.00.00 AM.wav", -5 * 3600, None),
        ("20240501_120000_AM.wav", 7 * 3600, None),
        ("240501_050000.wav", 0, None),
        ("01.05.2024_05.00.00.wav", 0, None),
        ("2024_05_01__05_00_00.wav", 0, None),
        ("S20240501T050000250000+1000_E20240501T060000000000+1000.wav", 0.25, 10),
        ("2024-05-01-birdnet-05:00:00.wav", 0, None),
        (f"{FIVE:X}.WAV", 0, 0),
    ],
)
def test_a_name_gives_the_start_and_its_zone(name, after, zone):
    start = read_name(Path(name)).start
    assert (start.wall, start.offset) == (FIVE + after, zone and zone * 3600)


@pytest.mark.parametrize("name", ["20240501.wav", "20241301_050000.wav", "120240501050000.wav"])
def test_other_digits_are_no_start(name):
    assert read_name(Path(name)).start is None


def test_a_year_of_two_digits_is_taken_as_first_with_a_warning(read, tmp_path):
    for name, doubted in (("240501_050000_250k.cs8", True), ("20240501_050000_250k.cs8", False)):
        (tmp_path / name).write_bytes(bytes(8))
        got = read(tmp_path / name)
        assert (got.start, "year, month, day" in got.warnings) == (FIVE, doubted)


def test_only_a_date_that_may_be_in_another_order_is_doubted():
    assert "day, month, year" in read_name(Path("01-05-2024_05-00-00.wav")).doubt
    for name in ("13-05-2024_05-00-00.wav", "20240501-050000_20240501-060000.wav"):
        assert not read_name(Path(name)).doubt


def test_a_raw_file_says_where_each_fact_came_from(read, tmp_path):
    path = tmp_path / "RTL-SDR-20240501_050000-433_92MHz-2_4MSps-1MHz.cs8"
    path.write_bytes(bytes(8))
    got = read(path, time_zone="Europe/Berlin")
    assert (got.rate, got.start, got.warnings) == (2.4e6, FIVE - 7200, "")
    known = got.metadata
    assert {known.format_from, known.rate_from, known.start_from} == {"the name"}
    assert "name no zone" in read(path).warnings


def test_sdrangel_has_a_header_of_its_own(read, tmp_path):
    head = struct.pack("<IQQII", 48_000, 145_000_000, FIVE * 1000 + 500, 16, 0)
    body = struct.pack("<I4h", zlib.crc32(head), 16_384, 0, 0, -16_384)
    (tmp_path / "a.sdriq").write_bytes(head + body)
    got = read(tmp_path / "a.sdriq")
    assert (got.rate, got.start, got.metadata.centre_frequency) == (48_000, FIVE + 0.5, 145e6)
    assert_array_equal(got.samples, [0.5, -0.5j])


NOISE = np.random.default_rng(1).normal(size=50_000)
STORED = {
    "cu8": (NOISE * 6 + 127.5).round().astype("u1"),
    "cs8": (NOISE * 6).round().astype("i1"),
    "cs16": (NOISE * 300).astype("<i2"),
    "cs16be": (NOISE * 300).astype(">i2"),
    "cu16": (NOISE * 300 + 32_768).astype("<u2"),
    "cf32": (NOISE / 100).astype("<f4"),
    "cf32be": (NOISE / 100).astype(">f4"),
    "cf64": NOISE / 100,
}


@pytest.mark.parametrize("truth", STORED)
def test_the_wrong_sign_order_or_width_names_the_right_format(read, tmp_path, truth):
    STORED[truth].tofile(tmp_path / "a.iq")
    for told in STORED:
        warnings = read(tmp_path / "a.iq", format=told, sample_rate=1).warnings
        assert f'format = "{truth}"' in warnings if told != truth else not warnings, told


@pytest.mark.parametrize(
    ("name", "stored"),
    [
        ("cu8", (NOISE * 120 + 127.5).clip(0, 255).astype("u1")),
        ("cu8", (127.5 + 125 * np.sin(np.arange(50_000) * 0.7)).astype("u1")),
        ("cs8", (NOISE * 0.6).round().astype("i1")),
        ("cs16", (NOISE * 20).astype("<i2") << 8),
        ("s16le", (NOISE * 40 + 16_000).astype("<i2")),
        ("s16le", (NOISE * 9000).clip(-32_000, 32_000).astype("<i2")),
        ("cf32", ((NOISE * 6).round() / 128).astype("<f4")),
        ("f32", np.where(NOISE > 1, np.nan, NOISE * 1e-12).astype("<f4")),
    ],
)
def test_clipped_faint_or_coarse_samples_raise_no_doubt(read, tmp_path, name, stored):
    stored.tofile(tmp_path / "a.iq")
    assert read(tmp_path / "a.iq", format=name, sample_rate=1).warnings == ""


@pytest.mark.parametrize(
    ("name", "head", "said"),
    [
        ("a.sigmf-collection", b'{"collection": {}}', "SigMF collection; give each"),
        ("a.dat", b'"TOB1","site"\r\n\0\1', "Campbell binary table; convert it to TOA5"),
        ("a.mat", b"MATLAB 5.0 MAT-file\0\1", "MATLAB file"),
        ("a.w4v", b"RIFF\0\0\0\0WAVEfmt ", "Kaleidoscope"),
        ("a_250k.cu8", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.ziq", b"ZIQ_\1\10", "SatDump"),
    ],
)
def test_a_known_format_that_is_not_read_is_named_with_the_remedy(read, tmp_path, name, head, said):
    (tmp_path / name).write_bytes(head)
    with pytest.raises(InputError, match=said):
        read(tmp_path / name)
