"""The paper's stated parameters, and seeded draws of what it leaves to chance."""

from dataclasses import dataclass, replace
from typing import Any

from sensemble.scenario.loading import Scenario, build_scenario

FALSE_ALARM, HALF_RANGE, CHANNEL_NOISE = 0.1, 3.0, 0.1
# A figure of one network shows the first draw. At the first set-up that is the built-in network.
FIRST_SEED = 1
DETECTORS: dict[str, str] = {"energy": "energy detector", "matched": "matched filter"}


@dataclass(frozen=True)
class Setup:
    """M, N, P_t, ξ_a and s(n). The seed draws the noise variances and the Rayleigh gains."""

    nodes: int
    samples: int
    budget: float
    snr_db: float = -4.0
    amplitude: float = 0.2
    detector: str = "energy"
    seed: int = FIRST_SEED

    def scenario(self, scheme: str = "paper", **keys: Any) -> Scenario:
        drawn = {"nodes": self.nodes, "snr_db": self.snr_db, "amplitude": self.amplitude}
        return build_scenario(
            power_budget=self.budget,
            false_alarm=FALSE_ALARM,
            window_samples=self.samples,
            half_range=HALF_RANGE,
            detector=self.detector,
            scheme=scheme,
            windows=0,
            random={**drawn, "seed": self.seed},
            defaults={"channel_noise": CHANNEL_NOISE},
            **keys,
        )

    def draws(self, count: int) -> list["Setup"]:
        return [replace(self, seed=FIRST_SEED + k) for k in range(count)]

    def caption(self, *without: str) -> str:
        """The parameters in matplotlib's notation, less those that a figure varies."""
        parts = {
            "nodes": f"$M$ = {self.nodes}",
            "samples": f"$N$ = {self.samples}",
            "budget": f"$P_t$ = {self.budget:g}",
            "snr_db": rf"$\xi_a$ = {self.snr_db:g} dB".replace("-", "−"),
            "amplitude": f"$s$ = {self.amplitude:g}",
            "half_range": f"$U$ = {HALF_RANGE:g}",
            "false_alarm": f"$P_{{fa}}$ = {FALSE_ALARM:g}",
            "seed": f"seed {self.seed}",
        }
        return ", ".join(text for key, text in parts.items() if key not in without)


# The paper states s(n) only for its figures 1 and 2, and no N for figure 5. The first's are used.
FIRST = Setup(nodes=10, samples=10, budget=1.0)
LONG_WINDOW = Setup(nodes=10, samples=50, budget=5.0, snr_db=-1.0, amplitude=0.3)
HUNDRED = Setup(nodes=100, samples=5, budget=1.0)
TWENTY = Setup(nodes=20, samples=10, budget=2.0)
