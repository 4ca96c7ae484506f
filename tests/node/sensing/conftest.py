from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from scipy import special

from sensemble.node.readers.stream import Chunk, Metadata
from sensemble.node.sensing import recorded
from sensemble.node.sensing.source import Calibration
from sensemble.recording import Recording
from sensemble.settings import Sensor, Settings


@dataclass
class MemoryStream:
    pieces: list  # of (index, samples)
    sample_rate: float
    size: int
    start: float
    absolute: bool
    metadata = Metadata()

    @property
    def is_complex(self):
        return np.iscomplexobj(self.pieces[0][1])

    def chunks(self):
        for index, samples in self.pieces:
            for at in range(0, len(samples), self.size):
                yield Chunk(index + at, samples[at : at + self.size])

    def close(self):
        pass


@dataclass
class Run:
    """A calibrated source, and after `read` its statistic for each window from 0."""

    source: recorded.RecordedSource
    settings: Settings
    opened: float | None
    calibration: Calibration
    warnings: list
    statistics: np.ndarray = field(default_factory=lambda: np.empty(0))

    def read(self, first=0):
        parts, end = [np.empty(0)], 0
        while (block := self.source.read(max(first, end))) is not None:
            assert block.first >= max(first, end)
            assert len(block.statistics)
            parts += [np.full(block.first - end, np.nan), block.statistics]
            end = block.first + len(block.statistics)
        self.source.close()
        return replace(self, statistics=np.concatenate(parts))

    @property
    def law(self):
        return self.calibration.law

    @property
    def fit(self):
        return self.calibration.fit

    @property
    def alarms(self):
        threshold = self.law.noise_edge(special.logit(np.array([self.settings.false_alarm])))
        return self.statistics > threshold

    @property
    def alarm_windows(self):
        return np.flatnonzero(self.alarms).tolist()

    @property
    def missing(self):
        return np.flatnonzero(np.isnan(self.statistics)).tolist()

    def warned(self, words):
        return sum(words in warning for warning in self.warnings)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def calibrated():
    """Calibrate on a file. Options go to Settings or Recording, whichever has them."""

    def calibrate(path, origin=None, snr_db=3.0, **options):
        own = {key: options.pop(key) for key in Recording.__annotations__ if key in options}
        window = {} if "window_samples" in options else {"window_seconds": 1.0}
        settings = Settings(**{"power_budget": 1.0, "false_alarm": 1e-6, **window, **options})
        sensor = Sensor("a", 1.0, 0.1, snr_db, recording=Recording(str(path), **own))
        warnings = []
        source = recorded.RecordedSource(sensor, settings, warnings.append)
        opened = source.open()
        return Run(source, settings, opened, source.calibrate(origin), warnings)

    return calibrate


@pytest.fixture
def prepared(calibrated, monkeypatch):
    """Calibrate on an array, or on a list of (index, array) with gaps between."""

    def prepare(samples, rate=100.0, size=4096, own_start=0.0, absolute=False, **options):
        pieces = samples if isinstance(samples, list) else [(0, samples)]
        stream = MemoryStream(pieces, rate, size, own_start, absolute)
        monkeypatch.setattr(recorded, "open_channels", lambda *_: [stream])
        return calibrated("memory", **options)

    return prepare


@pytest.fixture
def sense(prepared):
    """Calibrate on samples in memory, and read them all."""
    return lambda samples, **options: prepared(samples, **options).read()
