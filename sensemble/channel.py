"""The channel from a node to the fusion center: what bits cost, and how the gain fades."""

import math

from sensemble.randomness import generator
from sensemble.settings import MAX_BITS, Sensor, Settings

# A budget of 0.3 must buy a bit that costs 3 × 0.1, so sums of powers are compared this loosely.
ROUNDING = 1e-12


def capacity_bits(power: float, gain: float, channel_noise: float) -> float:
    """Equation (5) with equality: ½·log2(1 + p·h²/ζ), exact where it is a whole number."""
    capacity = math.log1p(power * gain**2 / channel_noise) / math.log(4)
    whole = round(capacity)
    return float(whole) if abs(capacity - whole) < 10 * ROUNDING * whole else capacity


def whole_bits(power: float, gain: float, channel_noise: float) -> int:
    """The bits that a wire can carry at this power."""
    return min(math.floor(capacity_bits(power, gain, channel_noise)), MAX_BITS)


def cost_of_bits(bits: int, gain: float, channel_noise: float) -> float:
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
