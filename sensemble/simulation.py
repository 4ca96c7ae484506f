"""The simulated world: which windows hold a signal, and the samples that a sensor sees.

Both are drawn block by block from the seed, so any process can draw any window on its own.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sensemble.detectors.base import detector_of
from sensemble.laws import Floats, Law
from sensemble.randomness import generator
from sensemble.settings import Sensor, Settings

_TRUTH_BLOCK = 32_768
_BLOCK_SAMPLES = 2**16


def signal_present(seed: int, first: int, count: int, share: float = 0.5) -> NDArray[np.bool_]:
    """The truth of these windows: a coin for each, which shows a signal this share of the time."""
    blocks = range(first // _TRUTH_BLOCK, (first + count - 1) // _TRUTH_BLOCK + 1)
    coins = [np.empty(0, bool), *(_truth(seed, block, share) for block in blocks)]
    return np.concatenate(coins)[first % _TRUTH_BLOCK :][:count]


@lru_cache(maxsize=4)
def _truth(seed: int, block: int, share: float) -> NDArray[np.bool_]:
    rng = generator(seed, "truth", block)
    if share == 0.5:  # one bit for each window is much the quickest
        return np.unpackbits(np.frombuffer(rng.bytes(_TRUTH_BLOCK // 8), np.uint8)).astype(bool)
    return rng.random(_TRUTH_BLOCK) < share


def simulated_law(sensor: Sensor, settings: Settings) -> Law:
    if sensor.noise_variance is None or settings.window_samples is None:
        raise TypeError(f"{sensor.name} is not a simulated sensor")
    return detector_of(settings).law(sensor.noise_variance, settings.window_samples, sensor.snr)


class SimulatedSensor:
    """Draws every sample x(n) of (1) and (2), and computes the statistic from them."""

    def __init__(self, sensor: Sensor, settings: Settings, seed: int) -> None:
        self.law = simulated_law(sensor, settings)
        self._name, self._seed = sensor.name, seed
        self._samples = int(self.law.dof)
        self._detector, self._share = detector_of(settings), settings.signal_share
        self._template = settings.template
        self._block_windows = max(_BLOCK_SAMPLES // self._samples, 1)
        self._latest: tuple[int, Floats] = (-1, np.empty(0))

    def statistics(self, first: int, count: int) -> Floats:
        size = self._block_windows
        blocks = [self._block(b) for b in range(first // size, (first + count - 1) // size + 1)]
        return np.concatenate(blocks)[first % size : first % size + count]

    def _block(self, block: int) -> Floats:
        if self._latest[0] != block:
            self._latest = block, self._draw(block)
        return self._latest[1]

    def _draw(self, block: int) -> Floats:
        """Samples are in units of σ, and a long window is drawn in pieces, to bound memory."""
        size, rng = self._block_windows, generator(self._seed, "noise", self._name, block)
        present = signal_present(self._seed, block * size, size, self._share)
        total = np.zeros(size)
        for start in range(0, self._samples, _BLOCK_SAMPLES):
            signal = self._signal(start, min(start + _BLOCK_SAMPLES, self._samples))
            samples = rng.standard_normal((len(signal), size))
            # A constant signal is one row for all: a second array of this size costs page faults.
            samples += np.multiply.outer(signal if self._template else signal[:1], present)
            total += self._detector.simulated(samples, signal)
        return total * self.law.scale

    def _signal(self, start: int, stop: int) -> Floats:
        """s(n)/σ: the template, scaled so that Σ s² = N·σ²·ξ."""
        if self._template is None:
            return np.full(stop - start, math.sqrt(self.law.snr))
        shape = np.array(self._template) / max(map(abs, self._template))
        return np.asarray(shape[start:stop] * math.sqrt(self.law.snr / np.mean(shape**2)))
