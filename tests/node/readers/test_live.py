import io
import os
import subprocess
import sys
import threading

import pytest
import soundfile

from sensemble.errors import InputError, RunError
from sensemble.node.readers import open_stream
from sensemble.recording import Recording


@pytest.fixture
def pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    # Open both ways, so that neither end waits for the other.
    with (tmp_path / "pipe").open("r+b", buffering=0) as writer:
        yield writer


def test_samples_are_passed_on_as_they_arrive_even_in_halves(pipe):
    warnings = []
    recording = Recording(pipe.name, live=True, format="s16le", sample_rate=8000)
    stream = open_stream(recording, warnings.append)
    chunks = stream.chunks()
    pipe.write(b"\x00\x40\x00")
    assert next(chunks).samples.tolist() == [0.5]
    pipe.write(b"\xc0\x01")
    chunk = next(chunks)
    assert (chunk.index, chunk.samples.tolist()) == (1, [-0.5])
    pipe.close()
    assert list(chunks) == []
    assert "cut short" in warnings[0]
    stream.close()


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
def test_streamed_wav_runs_past_the_length_in_its_header(pipe, subtype):
    saved = io.BytesIO()
    soundfile.write(saved, [[0.5, -0.25]] * 2, 8000, subtype, format="WAV")
    data = saved.getvalue()
    pipe.write(data + data[data.index(b"data") + 8 :])
    stream = open_stream(Recording(pipe.name, live=True, channel=1), pytest.fail)
    assert stream.sample_rate == 8000
    assert next(stream.chunks()).samples.tolist() == [-0.25] * 4
    stream.close()


def test_a_stream_in_another_format_than_expected_is_refused(pipe):
    pipe.write(bytes(12))
    with pytest.raises(InputError, match="set `format`"):
        open_stream(Recording(pipe.name, live=True), pytest.fail)
    with pytest.raises(InputError, match="cannot be read live"):
        open_stream(Recording(pipe.name, live=True, format="npy"), pytest.fail)
    pipe.write(b"RIFF\0\0\0\0WAVE")
    stream = open_stream(Recording(pipe.name, format="u8", sample_rate=1), pytest.fail)
    with pytest.raises(InputError, match="this is WAV"):
        next(stream.chunks())
    stream.close()


def test_a_thread_waiting_on_standard_input_does_not_hold_up_exit():
    code = """
import threading, time
from sensemble.node.readers import open_stream
from sensemble.recording import Recording
chunks = open_stream(Recording("-", live=True, format="cu8", sample_rate=1), print).chunks()
print(len(next(chunks).samples))
threading.Thread(target=list, args=(chunks,), daemon=True).start()
time.sleep(0.05)
"""
    ends = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], bufsize=0, **ends) as process:
        process.stdin.write(bytes(6))
        assert process.wait(60) == 0
        assert process.stdout.read() == b"3\n"


def wav(samples, rate=8000, subtype="PCM_16"):
    saved = io.BytesIO()
    soundfile.write(saved, samples, rate, subtype, format="WAV")
    return saved.getvalue()


def written(path, data, remake=False):
    """By a writer that comes and goes."""

    def write():
        if remake:
            path.unlink(missing_ok=True)
            os.mkfifo(path)
        path.write_bytes(data)

    threading.Thread(target=write, daemon=True).start()


def samples_of(stream):
    return [sample for chunk in stream.chunks() for sample in chunk.samples.tolist()]


def test_each_writer_of_a_named_pipe_starts_afresh(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    written(path, wav([0.5]) + b"\x7f")  # it dies within a sample
    stream = open_stream(Recording(str(path), live=True), lambda text: None)
    assert samples_of(stream) == [0.5]
    written(path, wav([0.25])[:20])  # and the next within its header
    assert samples_of(stream) == []
    written(path, wav([-0.5, 0.25], subtype="FLOAT"), remake=True)
    assert samples_of(stream) == [-0.5, 0.25]
    written(path, wav([0.5], rate=16000))
    with pytest.raises(RunError, match="from 8000 to 16000 Hz"):
        samples_of(stream)
    stream.close()


@pytest.mark.parametrize("split", [0, 5, 30])
def test_a_recorder_that_restarts_on_an_open_pipe_gives_no_header_as_samples(pipe, split):
    again = wav([0.125, -0.5])
    pipe.write(wav([0.5]) + b"\x7f" + again[:split])
    stream = open_stream(Recording(pipe.name, live=True), pytest.fail)
    chunks = stream.chunks()
    assert next(chunks).samples[0] == 0.5
    pipe.write(again[split:])
    assert next(chunks).samples.tolist() == [0.125, -0.5]
    stream.close()
