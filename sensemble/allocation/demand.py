"""A node's answer to a price: the local update (a1), in each scheme."""

import math
from dataclasses import dataclass

import numpy as np

from sensemble.channel import affordable, cost_of_bits
from sensemble.decision.quantizer import separation
from sensemble.laws import Floats, Law
from sensemble.settings import MAX_BITS, Settings

# The water level of a node that never wakes. It is finite, because messages must be.
UNREACHABLE = 1e300


@dataclass(frozen=True)
class SmoothDemand:
    """Equation (24), as a line in the water level w = 1/√λ: p = slope·max(w − onset, 0)."""

    slope: float
    onset: float

    def power(self, level: Floats | float) -> Floats:
        return self.slope * np.maximum(level - np.float64(self.onset), 0.0)


@dataclass(frozen=True, eq=False)
class StepDemand:
    """Whole bits: L bits take `powers[L]` and are worth `values[L]`, which is B(L)."""

    powers: Floats
    values: Floats

    def steps(self) -> tuple[Floats, Floats]:
        """The falling prices below which the demand rises, and the power after each rise.

        This is the upper concave hull of value against power: no price picks a point under it.
        """
        prices, powers, bits = [], [], 0
        while bits + 1 < len(self.powers):
            gains = self.values[bits + 1 :] - self.values[bits]
            slopes = gains / (self.powers[bits + 1 :] - self.powers[bits])
            if slopes.max() <= 0:
                break
            bits += 1 + int(slopes.argmax())
            prices.append(slopes.max())
            powers.append(self.powers[bits])
        return np.array(prices), np.array(powers)


Demand = SmoothDemand | StepDemand


def demand_of(law: Law | None, gain: float, channel_noise: float, settings: Settings) -> Demand:
    """The demand of a node with this law; None is a sensor that has nothing to say."""
    if settings.scheme == "paper":
        return _smooth_demand(law, gain**2 / channel_noise, settings.half_range)
    powers, values = [0.0], [0.0]
    for bits in range(1, MAX_BITS + 1):
        power = cost_of_bits(bits, gain, channel_noise)
        if law is None or not affordable(power, settings.power_budget):
            break
        powers.append(power)
        values.append(separation(law, bits))
    return StepDemand(np.array(powers), np.array(values))


def _smooth_demand(law: Law | None, quality: float, half_range: float) -> SmoothDemand:
    """Maximize b²/(V + U²/(3·(1 + p·g))) − λ·p, with b the mean shift, V = Var[T|H1], g = h²/ζ.

    For the energy this is (24). The matched filter's deflection has the same form.
    """
    if law is None or quality == 0:
        return SmoothDemand(0.0, UNREACHABLE)
    reach = law.mean_shift * half_range / math.sqrt(3)
    variance = law.variance(True)
    return SmoothDemand(
        slope=reach / variance / math.sqrt(quality),
        onset=(variance + half_range**2 / 3) / reach / math.sqrt(quality),
    )
