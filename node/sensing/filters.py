"""Causal band-pass and whitening filters that restart cleanly after a gap.

scipy.signal takes about a second to import, so only a sensor that filters imports it.
"""

import math
from dataclasses import dataclass

import numpy as np

from sensemble.detectors.base import runs
from sensemble.node.readers.stream import Chunk, Samples

# Butterworth orders. I/Q needs the steeper skirt to keep a band's mirror image out.
_REAL_ORDER, _COMPLEX_ORDER = 4, 6
# A transient is over once it has fallen to this share of its first amplitude.
_SETTLED = 1e-3
_LONGEST_TAPS = 2_048


@dataclass(frozen=True)
class Design:
    """Whitening taps, then second-order sections. Either may be absent."""

    sections: Samples | None = None
    taps: Samples | None = None

    @property
    def settling(self) -> int:
        """How many samples after a start still carry its transient."""
        count = 0 if self.taps is None else len(self.taps) - 1
        if self.sections is None:
            return count
        radius = max(float(np.abs(np.roots(row[3:])).max()) for row in self.sections)
        decay = math.log(min(max(radius, _SETTLED), 1 - 1e-15))
        return count + 2 * len(self.sections) + math.ceil(math.log(_SETTLED) / decay)

    def quickest(self) -> "Design":
        """This design, with brief complex sections turned into taps, which run twice as fast."""
        is_complex = self.sections is not None and np.iscomplexobj(self.sections)
        if not is_complex or self.settling > _LONGEST_TAPS // 2:
            return self
        from scipy import signal

        taps = np.ones(1) if self.taps is None else self.taps
        return Design(taps=signal.sosfilt(self.sections, np.pad(taps, (0, 2 * self.settling))))


def real_band(low: float, high: float) -> Samples:
    """Sections that pass `low` to `high`, in cycles per sample; 0 and 0.5 are open ends."""
    from scipy import signal

    if low > 0 and high < 0.5:
        return np.asarray(signal.butter(_REAL_ORDER, (low, high), "bandpass", output="sos", fs=1))
    edge, kind = (low, "highpass") if low > 0 else (high, "lowpass")
    return np.asarray(signal.butter(_REAL_ORDER, edge, kind, output="sos", fs=1))


def complex_band(low: float, high: float) -> Samples:
    """A low-pass filter moved to the middle of the band, which may lie on one side of zero."""
    from scipy import signal

    sections = signal.butter(_COMPLEX_ORDER, (high - low) / 2, output="sos", fs=1)
    return np.asarray(sections * np.exp(1j * np.pi * (low + high) * np.array([0, 1, 2, 0, 1, 2])))


def offset_blocker(cutoff: float) -> Samples:
    """A high-pass section that removes an offset and a steady drift."""
    from scipy import signal

    return np.asarray(signal.butter(2, cutoff, "highpass", output="sos", fs=1))


class _Convolution:
    """np.convolve(samples, taps, "valid") by overlap-save.

    scipy.signal.oaconvolve transforms the taps anew at each call, and is three times slower here.
    """

    def __init__(self, taps: Samples) -> None:
        self._overlap = len(taps) - 1
        self._size = 1 << max((6 * len(taps)).bit_length(), 9)
        self._response = np.fft.fft(taps, self._size)

    def __call__(self, samples: Samples) -> Samples:
        from scipy import fft

        count, hop = len(samples) - self._overlap, self._size - self._overlap
        padded = np.concatenate((samples, np.zeros(-count % hop, samples.dtype)))
        spectra = fft.fft(np.lib.stride_tricks.sliding_window_view(padded, self._size)[::hop])
        spectra *= self._response.astype(spectra.dtype)
        blocks = fft.ifft(spectra, overwrite_x=True)[:, self._overlap :]
        return np.ravel(blocks if np.iscomplexobj(samples) else blocks.real)[:count]


class Filter:
    """Runs a design over chunks. The first `blank` samples after a start or a gap become NaN."""

    def __init__(self, design: Design, blank: int) -> None:
        self._design = design.quickest()
        self._blank = blank
        if self._design.taps is not None:
            self._convolve = _Convolution(self._design.taps)
        self._end: int | None = None  # the index after the last sample filtered
        self._restart(np.zeros(1))

    @property
    def is_recursive(self) -> bool:
        """Whether rounding errors feed back, which takes double precision."""
        return self._design.sections is not None

    def feed(self, chunk: Chunk) -> Chunk:
        samples = chunk.samples
        if not np.isnan(samples.view(samples.real.dtype)).any():
            return Chunk(chunk.index, self._run(chunk.index, samples))
        filtered = np.full_like(samples, np.nan)
        for start, end in runs(~np.isnan(samples)):
            if end - start > self._blank or start == 0 or end == len(samples):
                filtered[start:end] = self._run(chunk.index + int(start), samples[start:end])
        return Chunk(chunk.index, filtered)

    def _restart(self, samples: Samples) -> None:
        sections, taps = self._design.sections, self._design.taps
        # Measured from the first sample, even a huge offset is no step to the filter.
        self._pivot = samples[0]
        self._unsettled = self._blank
        self._history = np.zeros(0 if taps is None else len(taps) - 1, samples.dtype)
        self._state = np.zeros((0 if sections is None else len(sections), 2), samples.dtype)

    def _run(self, index: int, samples: Samples) -> Samples:
        if index != self._end:
            self._restart(samples)
        self._end = index + len(samples)
        samples = samples - self._pivot
        if self._design.taps is not None:
            extended = np.concatenate((self._history, samples))
            self._history = extended[len(samples) :]
            samples = self._convolve(extended)
        if self._design.sections is not None:
            from scipy import signal

            samples, self._state = signal.sosfilt(self._design.sections, samples, zi=self._state)
        samples[: self._unsettled] = np.nan
        self._unsettled = max(self._unsettled - len(samples), 0)
        return samples
