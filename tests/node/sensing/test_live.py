"""Real named pipes, written in real time. Bounds on time are loose, for a busy machine."""

import contextlib
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sensemble.errors import InputError
from sensemble.node.sensing.live import LiveSource
from sensemble.recording import Recording
from sensemble.settings import Sensor, Settings

WINDOW = 0.05


class Rig:
    """A LiveSource on a named pipe, which `script(rig)` writes from another thread."""

    def __init__(self, path, script, rate=4_000, timeout=30.0, lasting=False, **options):
        os.mkfifo(path)
        self.rate, self.warnings, self.go_on = rate, [], threading.Event()
        self.loud, self.ends = (0.0, 0.0), np.inf  # Unix times
        self._rng = np.random.default_rng(2)
        options = {"format": "f32", "sample_rate": rate, "calibrate_seconds": 0.5, **options}
        sensor = Sensor("a", 1.0, 0.1, 3.0, recording=Recording(str(path), live=True, **options))
        settings = Settings(1.0, 0.1, window_seconds=WINDOW, timeout=timeout, lasting=lasting)
        self.source = LiveSource(sensor, settings, self.warnings.append)
        self._path = path
        self.connect(script)

    def connect(self, script):
        self.writer = threading.Thread(target=self._write, args=(self._path, script), daemon=True)
        self.writer.start()

    def _write(self, path, script):
        with contextlib.suppress(BrokenPipeError), path.open("wb") as self._pipe:
            script(self)

    def send(self, samples):
        self._pipe.write(samples.astype("<f4").tobytes())
        self._pipe.flush()

    def pace(self, seconds):
        began, count = time.time(), self.rate // 100
        for step in range(round(seconds * 100)):
            times = began + (step * count + np.arange(count)) / self.rate
            if times[0] > self.ends:
                return
            time.sleep(max(times[-1] - time.time(), 0))
            gain = np.where((self.loud[0] <= times) & (times < self.loud[1]), 30, 1)
            self.send(100 + gain * self._rng.standard_normal(count))

    def windows(self, first=0):
        while (block := self.source.read(first)) is not None:
            assert block.first >= first
            yield from enumerate(block.statistics, block.first)
            first = block.first + len(block.statistics)
        self.source.close()

    def warned(self, words):
        return sum(words in warning for warning in self.warnings)


def test_two_pipes_put_one_event_in_the_same_windows(tmp_path):
    rigs = [
        Rig(tmp_path / "a", lambda rig: rig.pace(60)),
        Rig(tmp_path / "b", lambda rig: rig.pace(60), 11_100, band=(50.0, 4e3), whiten=True),
    ]
    with ThreadPoolExecutor() as pool:
        firsts = list(pool.map(lambda rig: rig.source.open(), rigs))
    begins = (time.time() + 0.3) // WINDOW * WINDOW
    for rig in rigs:
        rig.loud, rig.ends = (begins, begins + 6 * WINDOW), begins + 0.5
    origin = min(firsts) - 600  # a node that started ten minutes earlier
    for rig, first in zip(rigs, firsts, strict=True):
        assert first / WINDOW == pytest.approx(round(first / WINDOW), abs=1e-3)
        law = rig.source.calibrate(origin).law
        windows = dict(rig.windows())
        assert min(windows) == round((first - origin) / WINDOW)
        loud = [window for window, value in windows.items() if value > 400 * law.mean(False)]
        assert origin + (np.mean(loud) + 0.5) * WINDOW == pytest.approx(begins + 0.15, abs=WINDOW)


def test_a_window_is_returned_without_waiting_for_more_samples(tmp_path):
    rig = Rig(tmp_path / "pipe", lambda rig: (rig.pace(1.0), rig.go_on.wait(60)))
    rig.source.calibrate(rig.source.open())
    windows = rig.windows()
    # Half a second is ten windows, of which aligning to the wall clock takes part of one.
    while next(windows)[0] < 7:
        pass
    assert not rig.warned("stalled")
    rig.go_on.set()
    assert len(list(windows)) <= 3


def test_a_stalled_pipe_holds_nobody_up_and_recovers(tmp_path):
    def script(rig):
        rig.pace(0.8)
        rig.go_on.wait(60)
        rig.pace(2.0)

    rig = Rig(tmp_path / "pipe", script, timeout=1.0)
    origin = rig.source.open()
    rig.source.calibrate(origin)
    windows = rig.windows()
    overdue = 0
    while overdue < 5:
        window, value = next(windows)
        overdue = overdue + 1 if np.isnan(value) else 0
    assert time.time() > origin + window * WINDOW + 0.5
    rig.go_on.set()
    resumed = time.time()
    last, value = list(windows)[-2]
    assert np.isfinite(value)
    assert origin + last * WINDOW == pytest.approx(resumed + 1.9, abs=0.5)
    assert rig.warned("stalled") == 1


@pytest.mark.parametrize("windows", [40, 150_000])
def test_a_file_poured_into_the_pipe_is_counted_whole(tmp_path, rng, windows):
    samples = rng.standard_normal(windows * 20)
    samples[-100:-80] *= 100
    rig = Rig(tmp_path / "pipe", lambda rig: rig.send(samples), rate=400)
    assert rig.source.open() is None
    rig.source.calibrate(None)
    values = dict(rig.windows())
    assert list(values) == list(range(10, windows))
    assert max(values, key=values.get) == windows - 5
    assert rig.warned("faster than real time") == 1


def test_a_pipe_at_five_times_real_time_loses_no_window(tmp_path):
    rig = Rig(tmp_path / "pipe", lambda rig: rig.pace(1.0), rate=4_000, sample_rate=800)
    assert rig.source.open() is None
    rig.source.calibrate(None)
    assert list(dict(rig.windows())) == list(range(10, 100))
    assert rig.warned("faster than real time") == 1


def test_a_pipe_that_ends_while_calibrating_is_an_error(tmp_path):
    rig = Rig(tmp_path / "pipe", lambda rig: rig.pace(0.1))
    with pytest.raises(InputError, match=r"ended after 0\.1 s"):
        rig.source.open()


def test_a_readers_error_reaches_the_caller(tmp_path):
    header = np.frombuffer(b"RIFF\0\0\0\0WAVEfmt ", "<f4")
    with pytest.raises(InputError, match="this is WAV"):
        Rig(tmp_path / "pipe", lambda rig: rig.send(header)).source.open()


def test_a_calibration_of_under_three_windows_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"at least 0\.15 s"):
        Rig(tmp_path / "pipe", lambda _: None, calibrate_seconds=0.1).source.open()


def test_a_flat_pipe_is_left_out(tmp_path):
    rig = Rig(tmp_path / "pipe", lambda rig: rig.send(np.ones(4_000)))
    assert rig.source.calibrate(rig.source.open()).law is None
    assert rig.warned("flat") == 1


def test_a_lasting_source_goes_on_with_its_pipes_next_writer(tmp_path):
    def script(rig):
        rig.pace(1.0)
        rig._pipe.write(b"\x7f")  # part of a sample, which must not misalign the next writer's

    rig = Rig(tmp_path / "pipe", script, lasting=True)
    origin = rig.source.open()
    law = rig.source.calibrate(origin).law
    windows = rig.windows()
    rig.writer.join()
    time.sleep(0.3)  # for the reader to see the end, which nothing else marks in raw samples
    rig.connect(lambda rig: rig.pace(1.5))
    came = time.time()
    values = []
    while len(values) < 10:
        window, value = next(windows)
        values += [value] * bool(origin + window * WINDOW > came and np.isfinite(value))
    rig.source.close()
    assert np.median(values) == pytest.approx(law.mean(False), rel=0.3)
    assert rig.warned("writer has gone") == 1
