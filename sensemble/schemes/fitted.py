"""Whole bits, with the edges that keep the most of what tells signal from noise."""

import numpy as np

from sensemble.allocation.demand import StepDemand
from sensemble.channel import Channel, affordable
from sensemble.decision.quantizer import Quantizer, separating_edges, separation, trimmed_edges
from sensemble.laws import Floats, Law, cell_masses
from sensemble.schemes.base import Scheme, Transmitter
from sensemble.settings import MAX_BITS, Settings

# A report that is certain under H1 has no variance; this floor keeps its weight finite.
_LEAST_RELATIVE_VARIANCE = 1e-9


class Fitted(Scheme):
    free_edges = True

    def demand(self, law: Law | None, channel: Channel, settings: Settings) -> StepDemand:
        powers, values = [0.0], [0.0]
        for bits in range(1, MAX_BITS + 1):
            power = channel.cost(bits)
            if law is None or not affordable(power, settings.power_budget):
                break
            powers.append(power)
            values.append(separation(law, bits, channel.bit_error_rate))
        return StepDemand(np.array(powers), np.array(values))

    def edges(self, law: Law, bits: int, channel: Channel, settings: Settings) -> Floats:
        return separating_edges(law, bits)

    def quantizer(self, law: Law, edges: Floats, trim: float, settings: Settings) -> Quantizer:
        """Each level is the mean of the noise in its cell."""
        edges = trimmed_edges(law, edges, trim)
        masses = np.maximum(cell_masses(law, edges, False), 1e-300)
        bounds = np.concatenate(([-np.inf], edges, [np.inf]))
        return Quantizer(edges, np.clip(law.noise_moments(edges) / masses, bounds[:-1], bounds[1:]))

    def weight(
        self, node: Transmitter, levels: Floats, masses: Floats, settings: Settings
    ) -> float:
        """Rule (15) with the true moments: the mean shift over the variance under H1."""
        without, present = masses @ levels
        shift = float(present - without)
        if shift <= 0:
            return 0.0
        variance = float(masses[1] @ (levels - present) ** 2)
        return shift / max(variance, _LEAST_RELATIVE_VARIANCE * shift**2)


SCHEME = Fitted()
