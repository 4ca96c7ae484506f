"""Checked values from a scenario: what the whole network shares, and what one node owns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from sensemble.recording import Recording

Combining = Literal["optimal", "equal"]

FUSION_NAME = "fusion"

MAX_NODES = 2_000
MAX_LINKS = 50_000
MAX_WINDOW_SAMPLES = 10_000_000
MAX_WINDOWS = 10**12
MAX_BITS = 8
MAX_HELD_WINDOWS = 100_000
MAX_FRAME_WINDOWS = 32_768


@dataclass(frozen=True)
class DualAscent:
    """The constants of Algorithm 1: λ[0], the factor on ε[k] = λ[k]/k, and κ."""

    initial_price: float = 1e-8
    step: float = 1.0
    tolerance: float = 1e-7
    max_iterations: int = 1_000


@dataclass(frozen=True)
class Settings:
    """The network-wide constants, known to every process."""

    power_budget: float
    false_alarm: float
    # For recordings exactly one of these two is set. Simulated sensors always have samples.
    window_samples: int | None = None
    window_seconds: float | None = None
    scheme: str = "fitted"
    solver: str = "search"
    detector: str | Callable[[Any], Any] = "energy"  # a function only from Python
    combining: Combining = "optimal"
    half_range: float = 3.0
    # The signal's shape over one window, at any scale. None is a constant.
    template: tuple[float, ...] | None = None
    dual_ascent: DualAscent = DualAscent()
    timeout: float = 2.0
    backlog: int = 100_000
    fade_every: int | None = None
    merge_gap: int = 2
    frame_windows: int = 1_024
    signal_share: float = 0.5
    spread_seconds: float = 0.0
    min_sensors: int | None = None  # None: one, unless asking for more detects much better
    lasting: bool = False
    keep_days: float = 30.0  # of a lasting network's decisions


@dataclass(frozen=True)
class Sensor:
    """One node's own parameters: h, ζ, ξ in dB, and σ² or a recording."""

    name: str
    gain: float
    channel_noise: float
    snr_db: float
    noise_variance: float | None = None
    recording: Recording | None = None
    position: tuple[float, float] | None = None
    address: str | None = None
    bit_error_rate: float = 0.0

    @property
    def snr(self) -> float:
        """ξ as a ratio."""
        return float(10 ** (self.snr_db / 10))
