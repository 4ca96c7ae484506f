"""Learn the filter that flattens the spectrum of a sensor's noise."""

from collections.abc import Iterable

import numpy as np

from sensemble.detectors.trend import without_trend
from sensemble.node.readers.stream import Chunk, Samples

# The most samples that the spectrum is learnt from.
WHITENING_SAMPLES = 1 << 18
_SEGMENT = 256
_FEWEST_SEGMENTS = 8
_WHITENING_ORDER = 32


def whitening_taps(chunks: Iterable[Chunk]) -> Samples | None:
    """The prediction-error filter of this noise, or None if there is too little of it.

    The spectrum is a median over segments, so spikes and passing signals do not shape it.
    """
    from scipy import linalg, signal

    segments = _whole_segments(chunks)
    if len(segments) < _FEWEST_SEGMENTS:
        return None
    tapered = without_trend(segments, 2) * signal.get_window("hann", _SEGMENT)
    amplitudes = np.median(np.abs(np.fft.fft(tapered)), axis=0)
    spectrum = (amplitudes / amplitudes.max()) ** 2
    # Detrending emptied the lowest bins; left so, the filter would amplify drift.
    spectrum[[-1, 0, 1]] = np.maximum(spectrum[[-1, 0, 1]], spectrum[[-2, 2]].mean())
    lags = np.fft.ifft(spectrum + 1e-10 * spectrum.mean())[: _WHITENING_ORDER + 1]
    taps = np.concatenate(([1.0], -linalg.solve_toeplitz(lags[:-1], lags[1:])))
    return taps if np.iscomplexobj(segments) else taps.real


def _whole_segments(chunks: Iterable[Chunk]) -> Samples:
    """Half-overlapping segments with no sample missing, one to a row."""
    parts: list[Samples] = [np.empty(0)]
    end = None
    for chunk in chunks:
        if end is not None and chunk.index > end:
            parts.append(np.full(1, np.nan))
        parts.append(chunk.samples)
        end = chunk.index + len(chunk.samples)
    samples = np.concatenate(parts)
    if len(samples) < _SEGMENT:
        return np.empty((0, _SEGMENT))
    segments = np.lib.stride_tricks.sliding_window_view(samples, _SEGMENT)[:: _SEGMENT // 2]
    varied = (segments != segments[:, :1]).any(axis=1)
    return np.asarray(segments[np.isfinite(segments).all(axis=1) & varied])
