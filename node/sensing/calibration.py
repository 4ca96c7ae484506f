"""Have the detector learn a sensor's law from its noise, and bring later windows to that law."""

from collections.abc import Callable
from dataclasses import dataclass

from sensemble.detectors.base import Fit, Noise, Tracker
from sensemble.laws import Law
from sensemble.node.sensing.plan import WindowPlan
from sensemble.node.sensing.source import StatisticBlock, Warn
from sensemble.node.sensing.windows import Windows
from sensemble.protocol.messages import NoiseFit

FEWEST_WINDOWS = 3
MOST_WINDOWS = 200_000


@dataclass(frozen=True)
class Scaling:
    """Brings measured windows to the scale of the law. Give it each window once, in order."""

    tracker: Tracker

    @property
    def remembers(self) -> bool:
        """Whether it must see every window, so that none may be jumped over."""
        return self.tracker.remembers

    def windows(self, measured: Windows) -> Windows:
        first = measured.first
        return Windows(first, *self.tracker.follow(first, measured.energies, measured.statistics))

    def block(self, measured: Windows, first: int) -> StatisticBlock | None:
        """What is wanted of these windows. The tracker follows all of them."""
        wanted = self.windows(measured).between(first, measured.end)
        return StatisticBlock(wanted.first, wanted.statistics) if len(wanted) else None


@dataclass(frozen=True)
class NoiseModel:
    """A sensor's law, and how it was fitted."""

    _found: Fit
    fit: NoiseFit

    @property
    def law(self) -> Law:
        return self._found.law

    @property
    def scaling(self) -> Scaling:
        """For the windows that follow the noise, as a pipe's do."""
        return Scaling(self._found.tracker)

    def from_start(self, before: Callable[[], Windows]) -> Scaling:
        """For a file, from its first window. `before` reads the usable ones before the noise."""
        return Scaling(self._found.rewound(lambda: before().energies))


def learn(
    plan: WindowPlan,
    snr: float,
    noise: Windows,
    span: tuple[float, float],
    estimated: bool,
    warn: Warn,
    witnessed: bool = False,
) -> NoiseModel:
    """Fit usable windows that are all quiet or, if `estimated`, quiet only in part."""
    values = noise.energies, noise.statistics
    found = plan.detector.fit(
        Noise(
            *values, span, estimated, snr, plan.windowing, plan.recording, plan.settings, witnessed
        )
    )
    for text in found.warnings:
        warn(text)
    return NoiseModel(found, NoiseFit(*span, estimated, found.windows, *found.held_out))
