"""What a detector decides: a window's statistic, its law, and how that law is learnt from noise."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from sensemble import registry
from sensemble.errors import InputError
from sensemble.laws import Floats, Law
from sensemble.recording import Recording
from sensemble.settings import Sensor, Settings

Samples = NDArray[np.inexact[Any]]
Mask = NDArray[np.bool_]
# From one row of samples for each window, to each row's energy and statistic. The mask, if there
# is one, marks the samples that are present; the others are zero.
Measure = Callable[[Samples, Mask | None], tuple[Floats, Floats]]

# A warning that starts like this withdraws the run's prediction. It is plain text so that it
# travels in version 1 of the protocol.
DOUBT = "its noise does not fit the model: "


@dataclass(frozen=True)
class Windowing:
    """How one sensor's samples are cut into windows."""

    rate: float
    is_complex: bool
    seconds: float
    length: float  # samples in a window, on average
    terms: int  # taken out of each window: 0 nothing, 1 its mean, 2 its slope too
    width: float = 1.0  # the share of the spectrum that the filters pass
    channels: int = 1  # whose statistics are added up

    @property
    def most_dof(self) -> float:
        """The degrees of freedom of a window of white noise."""
        return (self.length - self.terms) * (2 if self.is_complex else 1) * self.channels


@dataclass(frozen=True, eq=False)
class Noise:
    """The windows that a law is learnt from, with any gaps closed up."""

    energies: Floats
    statistics: Floats
    span: tuple[float, float]  # in seconds
    estimated: bool  # no quiet stretch was given, so they may hold signal too
    snr: float
    windowing: Windowing
    recording: Recording
    settings: Settings
    witnessed: bool = False  # other live sensors can show whether a transient is a signal

    @property
    def tracked_windows(self) -> float | None:
        seconds = self.recording.track_seconds
        return None if seconds is None else seconds / self.windowing.seconds


class Tracker(Protocol):
    """Brings a sensor's windows, taken in order, to the scale of its law."""

    @property
    def remembers(self) -> bool:
        """Whether it must see every window, because each depends on those before."""

    def follow(self, first: int, energies: Floats, statistics: Floats) -> tuple[Floats, Floats]:
        """Both again, as the law expects them. NaN marks a window with nothing to report."""


@dataclass(frozen=True, eq=False)
class Fit:
    law: Law
    tracker: Tracker  # ready for the windows that follow the noise
    # A tracker for a file's first window, given a way to read the energies before the noise.
    rewound: Callable[[Callable[[], Floats]], Tracker]
    windows: int  # that the law rests on
    held_out: tuple[int, int] = (0, 0)  # windows tested against the target, and alarms among them
    warnings: Sequence[str] = ()


class Detector(ABC):
    # Whether the samples' offset is part of what it measures. If not, it is taken out.
    keeps_offset = False
    # Whether a run of equal samples is a measurement. If not, it is a dead channel.
    keeps_flats = False
    # Whether its threshold rests on measured frequencies, and not on a formula for the noise.
    measured = False

    @abstractmethod
    def measure(
        self, windowing: Windowing, settings: Settings, filtered: Callable[[Floats], Floats]
    ) -> Measure:
        """`filtered` gives a shape as this sensor's filters would leave it."""

    @abstractmethod
    def law(self, scale: float, dof: float, snr: float) -> Law:
        """The law that a node announced with these numbers."""

    @abstractmethod
    def fit(self, noise: Noise) -> Fit: ...

    def adapted(self, windowing: Windowing, settings: Settings) -> Windowing:
        """The windows as it needs them. Raises InputError if it cannot use this sensor."""
        return windowing

    def simulated(self, samples: Floats, signal: Floats) -> Floats:
        """The statistic of each column of samples. Pieces of a long window must add up."""
        raise NotImplementedError

    def check(self, settings: Settings, sensors: Sequence[Sensor]) -> None:
        """Raise InputError if the scenario asks for something that this detector cannot do."""
        if sensors[0].recording is None and type(self).simulated is Detector.simulated:
            raise InputError(
                f"detector: {detector_name(settings)!r} learns its law from a sensor's own "
                "noise, so it needs a `recording` at every node"
            )


def detector_of(settings: Settings) -> Detector:
    """A plain function, from Python or from an entry point, gets a measured law."""
    found: Any = settings.detector
    if isinstance(found, str):
        found = registry.find("detector", found)
    if isinstance(found, Detector):
        return found
    from sensemble.detectors.function import FunctionDetector

    return FunctionDetector(cast(Callable[[Samples], Any], found))


def detector_name(settings: Settings) -> str:
    chosen = settings.detector
    if isinstance(chosen, str):
        return chosen
    return f"function {getattr(chosen, '__name__', type(chosen).__name__)}"


def runs(mask: Mask) -> NDArray[np.intp]:
    """One row of (start, end) for each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def lasting(mask: Mask) -> Mask:
    """The runs of three or more. Those are events, for an impulse can straddle only two windows."""
    kept = np.zeros_like(mask)
    spans = runs(mask)
    for start, end in spans[spans[:, 1] - spans[:, 0] >= 3]:
        kept[start:end] = True
    return kept


def lasting_or_cut(mask: Mask) -> Mask:
    """As `lasting`, and also a run at either end, which may be part of a longer one."""
    return lasting(np.pad(mask, 2, constant_values=True))[2:-2]
