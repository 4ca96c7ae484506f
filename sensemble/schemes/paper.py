"""The paper's scheme: the powers of (24), a uniform quantizer, and the weights of (15)."""

import math
from collections.abc import Sequence

import numpy as np

from sensemble.allocation.demand import UNREACHABLE, SmoothDemand
from sensemble.channel import Channel
from sensemble.decision.quantizer import Quantizer
from sensemble.laws import Floats, Law, MatchedLaw
from sensemble.schemes.base import Scheme, Transmitter
from sensemble.settings import Sensor, Settings


class Paper(Scheme):
    advice = 'more power, or scheme = "fitted"'

    def demand(self, law: Law | None, channel: Channel, settings: Settings) -> SmoothDemand:
        """Maximize b²/(V + U²/(3·(1 + p·g))) − λ·p: b is the mean shift, V = Var[T|H1], g = h²/ζ.

        For the energy this is (24). The matched filter's deflection has the same form.
        """
        quality, half_range = channel.gain**2 / channel.noise, settings.half_range
        if law is None or quality == 0:
            return SmoothDemand(0.0, UNREACHABLE)
        reach = law.mean_shift * half_range / math.sqrt(3)
        variance = law.variance(True)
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
        return paper_weight(node.law, node.bits, settings.half_range)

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

    def check(self, settings: Settings, sensors: Sequence[Sensor]) -> None:
        """Every solver can follow a smooth demand."""


def paper_weight(law: Law, bits: float, half_range: float) -> float:
    """Equation (15), with the quantization noise of (7)."""
    return law.mean_shift / (law.variance(True) + quantization_noise(bits, half_range))


def quantization_noise(bits: float, half_range: float) -> float:
    """Equation (7): σ_v² = U²/(3·4^L)."""
    return float(half_range**2 / (3 * 4**bits))


def _uniform_steps(law: Law, bits: int, half_range: float) -> Floats:
    """Edges and midpoints, alternating, over a range 2U wide, which is what (7) assumes."""
    low = law.mean_shift / 2 - half_range if isinstance(law, MatchedLaw) else 0.0
    return low + np.linspace(0, 2 * half_range, 2 ** (bits + 1) + 1)


SCHEME = Paper()
