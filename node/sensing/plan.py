"""Check a sensor's options against its stream, and settle how its windows are measured."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sensemble.detectors.base import Detector, Measure, Windowing, detector_of
from sensemble.errors import InputError
from sensemble.laws import Floats
from sensemble.node.readers.stream import Chunk, Samples, Stream, baseband
from sensemble.node.sensing import filters
from sensemble.node.sensing.source import Warn
from sensemble.node.sensing.whitening import whitening_taps
from sensemble.recording import Recording
from sensemble.settings import MAX_WINDOW_SAMPLES, Settings

# A rate worked out from rounded timestamps is only this exact.
_RATE_TOLERANCE = 1e-4
# The independent samples a window needs before it can spare its mean, and its slope.
_SPARES_MEAN, _SPARES_SLOPE = 4, 32
# Shorter runs of equal samples happen by chance in coarsely quantized noise.
_SHORTEST_FLAT = 24
_LONGEST_FLAT = 1 << 14
_FLAT_SECONDS = 2.0
# Filters that take more windows than this to settle are worth a warning.
_LONG_SETTLING = 20
# A window reports if it has this share of its samples.
_ENOUGH = 0.9
# Far above any threshold, yet small enough for its square to stay finite.
_LOUDEST = 1e100


@dataclass(frozen=True)
class WindowPlan:
    windowing: Windowing
    design: filters.Design
    recording: Recording
    settings: Settings

    @cached_property
    def detector(self) -> Detector:
        return detector_of(self.settings)

    @property
    def rate(self) -> float:
        return self.windowing.rate

    @property
    def window_seconds(self) -> float:
        return self.windowing.seconds

    @property
    def length(self) -> float:
        """Samples in a window, on average."""
        return self.windowing.length

    @property
    def zeros(self) -> int:
        """Zeros in a row that make a flat stretch: many recorders fill a dropout with them."""
        return min(max(_SHORTEST_FLAT, int(self.length / 2)), _LONGEST_FLAT)

    @property
    def flat(self) -> int:
        """Other equal samples that make one. It takes longer, since clipping holds a value too."""
        return min(max(self.zeros, int(_FLAT_SECONDS * self.rate)), _LONGEST_FLAT)

    @cached_property
    def blank(self) -> int:
        """Samples dropped after a start: twice the settling time if no window is lost by it."""
        settling = self.design.settling
        return max(settling, min(2 * settling, int(self.length * (1 - _ENOUGH) / 2)))

    def warn_of_settling(self, warn: Warn) -> None:
        if self.blank > _LONG_SETTLING * self.length:
            warn(
                f"the filters take {self.blank / self.rate:.3g} s to settle, so the node does not "
                "report for that long after its start and after any gap"
            )

    def statistic(self) -> Callable[[Samples], tuple[Floats, Floats]]:
        """From one row of samples for each window, to each row's energy and statistic."""
        return partial(
            _measured, self.detector.measure(self.windowing, self.settings, self._passed)
        )

    def adding(self, channels: int) -> "WindowPlan":
        """The plan for a sensor that adds up the windows of this many channels."""
        windowing = replace(self.windowing, channels=channels)
        return replace(self, windowing=self.detector.adapted(windowing, self.settings))

    def _passed(self, shape: Floats) -> Floats:
        # The leading zero is the filters' resting level.
        filtered = filters.Filter(self.design, 0).feed(Chunk(0, np.append(0.0, shape)))
        return filtered.samples[1:].astype(np.float64)

    def whitened(self, noise: Iterable[Chunk], warn: Warn) -> "WindowPlan":
        taps = whitening_taps(noise)
        if taps is None:
            warn("whiten: too few quiet samples to learn a spectrum from; not whitening")
        return replace(self, design=replace(self.design, taps=taps))


def plan_for(stream: Stream, recording: Recording, settings: Settings) -> WindowPlan:
    rate, detector = stream.sample_rate, detector_of(settings)
    if stream.metadata.levels and not detector.keeps_offset:
        raise InputError(f'{recording.path} holds levels, not a waveform; use detector = "level"')
    length = _window_length(stream, settings)
    low, high = _band(stream, baseband(stream, recording))
    width = (high - low) * (1 if stream.is_complex else 2)  # as a share of the whole spectrum
    sections: list[Samples] = []
    if width < 1:
        sections.append(
            (filters.complex_band if stream.is_complex else filters.real_band)(low, high)
        )
    terms = 0
    # A band that starts above 0 Hz shuts the offset out by itself.
    if (stream.is_complex or low == 0) and not detector.keeps_offset:
        if length * width < _SPARES_MEAN:
            sections.append(filters.offset_blocker(width / 100))
        else:
            terms = 2 if length * width >= _SPARES_SLOPE and not stream.is_complex else 1
    design = filters.Design(np.concatenate(sections) if sections else None)
    seconds = settings.window_seconds or length / rate
    windowing = Windowing(rate, stream.is_complex, seconds, length, terms, width)
    return WindowPlan(detector.adapted(windowing, settings), design, recording, settings)


def _measured(measure: Measure, rows: Samples) -> tuple[Floats, Floats]:
    """A window that lacks a few samples is measured on the rest."""
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        energies, statistics = measure(rows, None)
        holed = np.flatnonzero(np.isnan(energies))
        if len(holed):
            present = ~np.isnan(rows[holed])
            enough = present.mean(axis=1) >= _ENOUGH
            holed, present = holed[enough], present[enough]
            energies[holed], statistics[holed] = measure(np.where(present, rows[holed], 0), present)
    return np.clip(energies, -_LOUDEST, _LOUDEST), np.clip(statistics, -_LOUDEST, _LOUDEST)


def _window_length(stream: Stream, settings: Settings) -> float:
    rate, source = stream.sample_rate, f". The rate is from {stream.metadata.rate_from}"
    if settings.window_seconds is None:
        key, length = "window_samples", float(settings.window_samples or 0)
    else:
        key, length = "window_seconds", settings.window_seconds * rate
    if length < 1 - _RATE_TOLERANCE:
        raise InputError(
            f"{key}: a window holds {length:.3g} samples at {rate:g} Hz; "
            f"it must last at least one sample, {1 / rate:.6g} s{source}"
        )
    if length > MAX_WINDOW_SAMPLES:
        raise InputError(
            f"{key}: a window holds {length:,.0f} samples at {rate:g} Hz; "
            f"the limit is {MAX_WINDOW_SAMPLES:,}, or {MAX_WINDOW_SAMPLES / rate:.6g} s{source}"
        )
    return max(length, 1.0)


def _band(stream: Stream, band: tuple[float, float] | None) -> tuple[float, float]:
    """The band's edges in cycles per sample."""
    lowest = -0.5 if stream.is_complex else 0.0
    if band is None:
        return lowest, 0.5
    rate, named = stream.sample_rate, f"band [{band[0]:g}, {band[1]:g}] Hz"
    low, high = (
        math.copysign(0.5, edge) if abs(abs(edge) / rate - 0.5) < _RATE_TOLERANCE else edge / rate
        for edge in band
    )
    if max(abs(low), abs(high)) > 0.5:
        raise InputError(
            f"{named} reaches past the Nyquist frequency, {rate / 2:g} Hz at {rate:g} samples/s"
        )
    if low < lowest:
        raise InputError(f"{named} starts below 0 Hz, which only an I/Q recording can")
    if low >= high:
        raise InputError(f"{named} is empty; it must rise, within the Nyquist {rate / 2:g} Hz")
    return low, high
