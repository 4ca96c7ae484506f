"""A node's answer to a price: the local update (a1)."""

from dataclasses import dataclass

import numpy as np

from sensemble.laws import Floats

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
    """A menu: the k-th option takes `powers[k]` and is worth `values[k]`. The first is to sleep."""

    powers: Floats
    values: Floats

    def steps(self) -> tuple[Floats, Floats]:
        """The falling prices below which the demand rises, and the power after each rise.

        This is the upper concave hull of value against power: no price picks a point under it.
        """
        prices, powers, held = [], [], 0
        while held + 1 < len(self.powers):
            gains = self.values[held + 1 :] - self.values[held]
            slopes = gains / (self.powers[held + 1 :] - self.powers[held])
            if slopes.max() <= 0:
                break
            held += 1 + int(slopes.argmax())
            prices.append(slopes.max())
            powers.append(self.powers[held])
        return np.array(prices), np.array(powers)


Demand = SmoothDemand | StepDemand
