"""The channel from a node to the fusion center: what bits cost, its errors, and its fades."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sensemble.laws import Floats
from sensemble.randomness import generator
from sensemble.settings import MAX_BITS, Sensor, Settings

# A budget of 0.3 must buy a bit that costs 3 × 0.1, so sums of powers are compared this loosely.
ROUNDING = 1e-12
_FLIP_BLOCK = 8_192


@dataclass(frozen=True)
class Channel:
    """One node's h and ζ, and the chance that a bit is flipped on its way."""

    gain: float
    noise: float
    bit_error_rate: float = 0.0

    def capacity(self, power: float) -> float:
        return capacity_bits(power, self.gain, self.noise)

    def whole_bits(self, power: float) -> int:
        return whole_bits(power, self.gain, self.noise)

    def cost(self, bits: float) -> float:
        return cost_of_bits(bits, self.gain, self.noise)


def channel_of(sensor: Sensor, period: int = 0, seed: int = 0) -> Channel:
    """A node's channel during one fade."""
    return Channel(faded_gain(sensor, period, seed), sensor.channel_noise, sensor.bit_error_rate)


def through_bit_errors(masses: Floats, rate: float) -> Floats:
    """The masses of 2^L cells (the last axis) after each bit of their numbers may have flipped."""
    cells = np.arange(masses.shape[-1])
    for place in range(len(cells).bit_length() - 1 if rate else 0):
        masses = (1 - rate) * masses + rate * masses[..., cells ^ 1 << place]
    return masses


def bit_flips(seed: int, name: str, windows: range, bits: int, rate: float) -> NDArray[np.uint8]:
    """For each window, a mask of the bits that this node's channel flips."""
    blocks = range(windows.start // _FLIP_BLOCK, (windows.stop - 1) // _FLIP_BLOCK + 1)
    masks = np.concatenate([_flip_block(seed, name, block, bits, rate) for block in blocks])
    return masks[windows.start % _FLIP_BLOCK :][: len(windows)]


@lru_cache(maxsize=256)
def _flip_block(seed: int, name: str, block: int, bits: int, rate: float) -> NDArray[np.uint8]:
    flipped = generator(seed, "flips", name, block).random((bits, _FLIP_BLOCK)) < rate
    return np.asarray(2 ** np.arange(bits) @ flipped, np.uint8)


def capacity_bits(power: float, gain: float, channel_noise: float) -> float:
    """Equation (5) with equality: ½·log2(1 + p·h²/ζ), exact where it is a whole number."""
    capacity = math.log1p(power * gain**2 / channel_noise) / math.log(4)
    whole = round(capacity)
    return float(whole) if abs(capacity - whole) < 10 * ROUNDING * whole else capacity


def whole_bits(power: float, gain: float, channel_noise: float) -> int:
    """The bits that a wire can carry at this power."""
    return min(math.floor(capacity_bits(power, gain, channel_noise)), MAX_BITS)


def cost_of_bits(bits: float, gain: float, channel_noise: float) -> float:
    """Equation (5) solved for the power: (4^L − 1)·ζ/h²."""
    if gain == 0:
        return math.inf if bits else 0.0
    return float(f"{(4**bits - 1) * channel_noise / gain**2:.15g}")


def affordable(power: float, budget: float) -> bool:
    return power <= budget * (1 + ROUNDING)


def fade_period(window: int, settings: Settings) -> int:
    return window // settings.fade_every if settings.fade_every else 0


def faded_gain(sensor: Sensor, period: int, seed: int) -> float:
    """The stated gain in period 0; after that, the gain times a Rayleigh draw with E[r²] = 1."""
    if period == 0:
        return sensor.gain
    return sensor.gain * math.sqrt(generator(seed, "fade", sensor.name, period).exponential())
