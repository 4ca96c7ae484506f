"""The paper's scheme: the powers of (24), a uniform quantizer, and the weights of (15)."""

import math
from collections.abc import Sequence

import numpy as np

from sensemble.allocation.demand import UNREACHABLE, SmoothDemand
from sensemble.channel import Channel
from sensemble.decision.quantizer import Quantizer
from sensemble.laws import Floats, Law
from sensemble.schemes.base import Scheme, Transmitter
from sensemble.settings import Settings


class Paper(Scheme):
    keeps_weights = True
    advice = 'more power, or scheme = "fitted"'

    def demand(self, law: Law | None, channel: Channel, settings: Settings) -> SmoothDemand:
        """Maximize b²/(V + U²/(3·(1 + p·g))) − λ·p: b is the mean shift, V = Var[T|H1], g = h²/ζ.

        For the energy this is (24). The matched filter's deflection has the same form. Bit
        errors add their noise to V, at the value that it soon reaches as the bits grow.
        """
        quality, half_range = channel.gain**2 / channel.noise, settings.half_range
        if law is None or quality == 0:
            return SmoothDemand(0.0, UNREACHABLE)
        reach = law.mean_shift * half_range / math.sqrt(3)
        variance = law.variance(True) + flip_noise(math.inf, half_range, channel.bit_error_rate)
        return SmoothDemand(
            slope=reach / variance / math.sqrt(quality),
            onset=(variance + half_range**2 / 3) / reach / math.sqrt(quality),
        )

    def edges(self, law: Law, bits: int, channel: Channel, settings: Settings) -> Floats:
        return _uniform_steps(law, bits, settings.half_range)[2:-1:2]

    def quantizer(self, law: Law, edges: Floats, trim: float, settings: Settings) -> Quantizer:
        bits = len(edges).bit_length()
        return Quantizer(edges, _uniform_steps(law, bits, settings.half_range)[1::2])

    def weight(
        self, node: Transmitter, levels: Floats, masses: Floats, settings: Settings
    ) -> float:
        return paper_weight(node.law, node.bits, settings.half_range, node.bit_error_rate)

    def least_power(self, channel: Channel, settings: Settings) -> float:
        """The paper's powers are worth seeing even below one bit."""
        return 0.0

    def faults(self, masses: Sequence[Floats], settings: Settings) -> list[str]:
        stuck = sum(each.min(axis=0).max() > 0.75 for each in masses)
        if not stuck:
            return []
        return [
            f"the quantizer's range, 2U = {2 * settings.half_range:g}, does not suit the statistic"
            f" ({stuck} of {len(masses)} transmitters mostly send one value regardless)"
        ]


def paper_weight(law: Law, bits: float, half_range: float, bit_error_rate: float = 0.0) -> float:
    """Equation (15), with the quantization noise of (7) and the noise of bit errors."""
    noise = quantization_noise(bits, half_range) + flip_noise(bits, half_range, bit_error_rate)
    return law.mean_shift / (law.variance(True) + noise) / (1 - 2 * bit_error_rate)


def flip_noise(bits: float, half_range: float, rate: float) -> float:
    """The variance that bit errors add to a level.

    Flips at a rate ε shrink a level towards the middle of the range by 1 − 2ε, and scatter it by
    4ε(1 − ε)·U²·(1 − 4^−L)/3. This is that scatter on the scale before the shrinkage.
    """
    return float(4 * rate * (1 - rate) / (1 - 2 * rate) ** 2 * half_range**2 * (1 - 4**-bits) / 3)


def quantization_noise(bits: float, half_range: float) -> float:
    """Equation (7): σ_v² = U²/(3·4^L)."""
    return float(half_range**2 / (3 * 4**bits))


def _uniform_steps(law: Law, bits: int, half_range: float) -> Floats:
    """Edges and midpoints, alternating, over a range 2U wide, which is what (7) assumes."""
    return law.range_start(half_range) + np.linspace(0, 2 * half_range, 2 ** (bits + 1) + 1)


SCHEME = Paper()
