"""Sound files as field recorders and SDR programs write them."""

import struct

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal

from sensemble.errors import InputError

NOON = 1_710_331_200  # 2024-03-13T12:00:00Z, a Wednesday
SOUND = np.random.default_rng(1).integers(-3000, 3000, 300_000).astype("<i2")
MOTH = b"Recorded at 13:00:07 13/03/2024 (UTC+1) by AudioMoth 24F319055FDF2F5B at medium gain.\0"


def chunk(tag, body):
    return tag + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)


DATA = chunk(b"data", SOUND[:1000].tobytes())


@pytest.fixture
def wave(tmp_path, read):
    def parse(*chunks, name="a.wav", channels=1, mark=b"RIFF", **keys):
        layout = struct.pack("<HHIIHH", 1, channels, 8000, 16_000 * channels, 2 * channels, 16)
        body = b"WAVE" + chunk(b"fmt ", layout) + b"".join(chunks)
        (tmp_path / name).write_bytes(chunk(mark, body))
        return read(tmp_path / name, **keys)

    return parse


def bext(clock, samples):
    return chunk(
        b"bext", bytes(320) + b"2024-03-13" + clock + struct.pack("<Q", samples) + bytes(256)
    )


def auxi(hour):
    return chunk(b"auxi", struct.pack("<8H16xI28x", 2024, 3, 3, 13, hour, 0, 7, 250, 7_100_000))


IXML = (
    b"<BWFXML><BEXT><BWF_ORIGINATION_DATE>2024-03-13</BWF_ORIGINATION_DATE>"
    b"<BWF_ORIGINATION_TIME>12:00:07</BWF_ORIGINATION_TIME></BEXT></BWFXML>"
)
CONSOLE = f'<?xml version="1.0"?><Definition UTCSeconds="{NOON + 7}"/>'.encode("utf-16-le")


@pytest.mark.parametrize(
    ("tags", "after", "zoned"),
    [
        (
            chunk(b"guan", b"GUANO|Version: 1.0\nTimestamp: 2024-03-13T07:00:07.5-05:00\n"),
            7.5,
            True,
        ),
        (chunk(b"guan", b"GUANO|Version:1.0\nTimestamp:2024-03-13 07:00:07-5:00"), 7, True),
        (
            chunk(b"wamd", struct.pack("<HIHHI", 0, 2, 1, 5, 25) + b"2024-03-13 14:00:07+02:00"),
            7,
            True,
        ),
        (chunk(b"LIST", b"INFO" + chunk(b"IART", b"x") + chunk(b"ICMT", MOTH)), 7, True),
        (chunk(b"auxi", CONSOLE), 7, True),
        (auxi(12), 7.25, False),
        (bext(b"12:00:07", 43_207 * 8000 + 2000), 7.25, False),
        (bext(b"12-00-07", 3600 * 8000), 7, False),
        (chunk(b"iXML", IXML), 7, False),
    ],
    ids=range(9),
)
def test_a_chunk_on_either_side_of_the_samples_gives_the_start(wave, tags, after, zoned):
    for chunks in ((tags, DATA), (DATA, tags)):
        got = wave(*chunks)
        assert (got.start, got.absolute) == (NOON + after, True)
        assert ("name no zone" in got.warnings) != zoned
        assert_array_equal(got.samples * 32_768, SOUND[:1000])


def test_an_sdr_recording_is_iq_with_its_zone_from_the_name(wave):
    got = wave(auxi(13), DATA, name="HDSDR_20240313_120007Z_7100kHz_RF.wav", channels=2)
    assert (got.start, got.metadata.centre_frequency, got.warnings) == (NOON + 7.25, 7.1e6, "")
    assert_array_equal(got.samples * 32_768, SOUND[:1000:2] + 1j * SOUND[1:1000:2])


def test_the_content_outranks_a_name_that_disagrees_aloud(wave):
    got = wave(chunk(b"guan", b"Timestamp:2024-03-13T12:00:00Z"), DATA, name="20240313_120100.wav")
    assert got.start == NOON
    assert "the name as 2024-03-13 12:01:00" in got.warnings


def test_a_clock_that_was_never_set_dates_nothing(wave):
    assert not wave(chunk(b"bext", bytes(602)), chunk(b"auxi", bytes(68)), DATA).absolute


def test_time_expansion_names_the_true_rate(wave):
    tags = chunk(b"guan", b"TE: 10\nSamplerate: 80000")
    assert "set true_sample_rate = 80000" in wave(tags, DATA).warnings
    assert wave(tags, DATA, true_sample_rate=80_000).warnings == ""


@pytest.mark.parametrize("container", ["FLAC", "OGG"])
@pytest.mark.parametrize(
    ("key", "text"), [("comment", MOTH[:-1].decode()), ("date", "2024-03-13T12:00:07Z")]
)
def test_comments_of_compressed_sound_give_the_start(read, tmp_path, container, key, text):
    with soundfile.SoundFile(tmp_path / "a", "w", 8000, 1, format=container) as sound:
        setattr(sound, key, text)
        sound.write(SOUND[:1000])
    assert read(tmp_path / "a").start == NOON + 7


@pytest.mark.parametrize("mark", [b"RF64", b"BW64"])
def test_a_64_bit_length_is_read(wave, mark):
    sizes = chunk(b"ds64", struct.pack("<QQQI", 2100, 2000, 1000, 0))
    data = b"data\xff\xff\xff\xff" + SOUND[:1000].tobytes()
    got = wave(sizes, data, chunk(b"guan", b"Timestamp:2024-03-13T12:00:00Z"), mark=mark)
    assert (got.start, got.warnings) == (NOON, "")
    assert_array_equal(got.samples * 32_768, SOUND[:1000])


@pytest.mark.parametrize("cut", [0, 268, 131_000, 131_072])
def test_a_triggered_audiomoth_has_gaps_where_it_left_silences_out(wave, cut):
    silence = np.zeros(256, "<i2")
    silence[:32] = [1, -1, 1] + [-1] * 29  # five blocks of 256 samples
    stored = np.concatenate([SOUND[:cut], silence, SOUND[cut:-500], silence, SOUND[-500:]])
    got = wave(chunk(b"LIST", b"INFO" + chunk(b"ICMT", MOTH)), chunk(b"data", stored.tobytes()))
    gap = np.full(1280, np.nan)
    expected = np.concatenate([SOUND[:cut], gap, SOUND[cut:-500], gap, SOUND[-500:]])
    assert_array_equal(got.samples * 32_768, expected)


@pytest.mark.parametrize(("age", "start"), [(0, NOON + 0.25), (255, NOON + 3)])
def test_kiwisdr_is_placed_by_its_gps_stamps(wave, age, start):
    """The first stamp is stale, blocks 10 and 11 are lost, and the name's clock is 3 s fast."""
    chunks, expected = [], np.full(20 * 512, np.nan, complex)
    for block in [*range(10), *range(12, 20)]:
        time = 3.5 * 86_400 + 18 + 0.25 + block * 512 / 8000 if block else 1000
        stamp = struct.pack("<BBII", age, 0, int(time), round(time % 1 * 1e9))
        pairs = SOUND[1024 * block :][:1024]
        chunks += [chunk(b"kiwi", stamp), chunk(b"data", pairs.tobytes())]
        expected[512 * block :][:512] = pairs[::2] + 1j * pairs[1::2]
    got = wave(*chunks, name="20240313T120003Z_7100000_iq.wav", channels=2)
    assert (got.start, got.warnings) == (pytest.approx(start, abs=1e-5, rel=0), "")
    assert_array_equal(got.samples * 32_768, expected)


def test_kiwisdr_has_its_true_rate_from_its_gps_stamps(wave):
    chunks = []
    for block in [*range(30), *range(2030, 2040)]:
        time = 3.5 * 86_400 + 18 + block * 512 / 8000.75
        stamp = struct.pack("<BBII", 0, 0, int(time), round(time % 1 * 1e9))
        chunks += [chunk(b"kiwi", stamp), chunk(b"data", SOUND[:1024].tobytes())]
    got = wave(*chunks, name="20240313T120000Z_7100000_iq.wav", channels=2)
    assert (got.rate, got.metadata.rate_from) == (8000.75, "KiwiSDR's GPS stamps")
    assert len(got.samples) == 2040 * 512


def test_a_timecode_that_has_left_the_clock_is_named(wave):
    got = wave(bext(b"12:00:00", 43_200 * 8008), DATA)  # 29.97 frames a second, none dropped
    assert got.start == pytest.approx(NOON + 43.2, abs=1e-3, rel=0)
    assert "the recorder's clock as 2024-03-13 12:00:00" in got.warnings


@pytest.mark.parametrize(("seconds", "after"), [(86_399.5, -43_200.5), (43_207, 7)])
def test_a_clock_at_midnight_may_be_right_or_unset(wave, seconds, after):
    got = wave(bext(b"00:00:00", int(seconds * 8000)), DATA, time_zone="UTC")
    assert (got.start, got.warnings) == (NOON + after, "")


def test_the_name_gives_the_fraction_but_not_another_hour(wave):
    comment = chunk(b"LIST", b"INFO" + chunk(b"ICMT", MOTH))
    got = wave(comment, DATA, name="20240313_130007_750.WAV")
    assert (got.start, got.warnings) == (NOON + 7.75, "")
    assert "the first is used" in wave(comment, DATA, name="20240313_121507Z.WAV").warnings


@pytest.mark.parametrize("name", ["reef_5678.240313120000.wav", "5678.240313120000.d24.wav"])
def test_a_soundtrap_name_may_be_added_to(wave, name):
    assert wave(DATA, name=name).start == NOON


def test_a_length_that_was_left_early_hides_nothing(wave):
    got = wave(DATA, np.tile(SOUND, 2).tobytes())
    assert (len(got.samples), "all are read" in got.warnings) == (601_000, True)


def test_a_blank_header_and_a_wrong_rate_name_their_keys(wave, read, tmp_path):
    (tmp_path / "b.WAV").write_bytes(bytes(488) + SOUND[:1000].tobytes())
    with pytest.raises(InputError, match=r"header is blank.*s16le"):
        read(tmp_path / "b.WAV")
    with pytest.raises(InputError, match="overrule the file with `true_sample_rate`"):
        wave(DATA, sample_rate=80_000)
