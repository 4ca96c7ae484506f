import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from sensemble.errors import InputError

SOUND = np.random.default_rng(1).integers(-128, 128, (1000, 3)) / 128


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sound.raw"  # The name must not matter.


def wav(path, subtype="PCM_16"):
    soundfile.write(path, SOUND[:, 0], 8000, subtype, format="WAV")
    return path.read_bytes()


def claiming(data, size):
    at = data.index(b"data") + 4
    return data[:at] + size.to_bytes(4, "little") + data[at + 4 :]


@pytest.mark.parametrize(
    ("container", "subtype"),
    [("WAV", s) for s in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")]
    + [("WAVEX", "PCM_24"), ("RF64", "PCM_16"), ("FLAC", "PCM_24"), ("AIFF", "PCM_16")],
)
def test_every_ordinary_kind_is_read_exactly(read, path, container, subtype):
    soundfile.write(path, SOUND, 8000, subtype, format=container)
    got = read(path, channel=2)
    assert (got.rate, got.warnings) == (8000, "")
    assert_array_equal(got.samples, SOUND[:, 2])


@pytest.mark.parametrize("scale", [1e-25, 1e30])
def test_floats_of_any_scale_can_be_squared(read, path, scale):
    soundfile.write(path, SOUND[:, 0] * scale, 8000, "FLOAT", format="WAV")
    assert_allclose(read(path).samples ** 2, (SOUND[:, 0] * scale) ** 2, rtol=1e-6)


def test_stereo_is_iq_on_request_and_otherwise_warns_of_the_unread_channel(read, path):
    soundfile.write(path, SOUND[:, :2], 8000, format="WAV")
    assert_array_equal(read(path, channel="iq").samples, SOUND[:, 0] + 1j * SOUND[:, 1])
    assert "only channel 0 of 2" in read(path).warnings
    with pytest.raises(InputError, match="no channel 2"):
        read(path, channel=2)


def test_an_overstated_length_and_a_torn_sample_are_read_past(read, path):
    path.write_bytes(wav(path)[:-101])
    got = read(path)
    assert_array_equal(got.samples, SOUND[:949, 0])
    assert "2,000 bytes of samples but the file has 1,899" in got.warnings
    assert "cut short" in got.warnings


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
@pytest.mark.parametrize("size", [0, 2**31, 2**32 - 1])
def test_a_header_that_was_never_finished_hides_nothing(read, path, subtype, size):
    path.write_bytes(claiming(wav(path, subtype), size))
    got = read(path)
    assert_array_equal(got.samples, SOUND[:, 0])
    assert "the header gives" in got.warnings


def test_bytes_after_the_samples_are_reported_unless_they_are_metadata(read, path):
    data = wav(path)
    path.write_bytes(data + b"LIST\4\0\0\0INFO")
    assert read(path).warnings == ""
    path.write_bytes(claiming(data, 500))
    assert "1,500 bytes after them are not read" in read(path).warnings


def test_a_flac_cut_short_gives_what_is_there(read, path):
    sound = np.tile(SOUND[:, 0], 50)
    soundfile.write(path, sound, 8000, format="FLAC")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    got = read(path)
    assert len(got.samples) > 20_000
    assert_array_equal(got.samples, sound[: len(got.samples)])
    assert "of its 50,000 samples" in got.warnings


@pytest.mark.parametrize(("kept", "cause"), [(0, "empty"), (30, "damaged"), (44, "no samples")])
def test_a_file_without_samples_is_refused(read, path, kept, cause):
    path.write_bytes(wav(path)[:kept])
    with pytest.raises(InputError, match=cause):
        read(path)
