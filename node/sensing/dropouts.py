"""Find where a sensor gave nothing: gaps, samples that are not finite, and flat stretches."""

from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sensemble.detectors.base import runs
from sensemble.node.readers.stream import Chunk, Samples

Dropout = Literal["gap", "flat"]


class Dropouts:
    """Turns every run of `flat` equal samples or of `zeros` zeros, and every infinity, into NaN.

    A channel that dies often jumps to the value it sticks at, and that step must not be measured.
    So the equal samples that end a chunk are held back until their run proves short or long. A
    run of up to `prompt` samples passes at once, so that a live window does not wait. With
    `flat` at 0, no run is a dropout.
    """

    def __init__(
        self, flat: int, zeros: int, prompt: int, found: Callable[[Dropout, int], None]
    ) -> None:
        self._flat, self._zeros = flat, zeros
        self._prompt = prompt
        self._found = found
        self._first: int | None = None  # the index of the very first sample
        self._end: int | None = None  # the index after the last sample taken in
        self._tail: Samples = np.empty(0)  # the equal samples that end there, up to `flat` of them
        self._held = 0  # how many of those have not been passed on

    def feed(self, chunk: Chunk) -> Iterator[Chunk]:
        if self._end is not None and chunk.index > self._end:
            self._found("gap", self._end)
            yield from self.finish()
        self._first = chunk.index if self._first is None else self._first
        samples = self._finite(chunk)
        self._end = chunk.index + len(chunk.samples)
        if not self._flat:
            yield Chunk(chunk.index, samples)
            return
        if len(self._tail):
            samples = np.concatenate((self._tail, samples))
        start, passed = self._end - len(samples), len(self._tail) - self._held
        repeats = samples[1:] == samples[:-1]
        run = 1 + _trailing(repeats[-self._flat :])
        self._tail = samples[-min(run, self._flat) :].copy()
        undecided = self._prompt < run < self._enough(samples[-1], self._end - run)
        self._held = min(run, len(samples) - passed) if undecided else 0
        ready = self._without_flats(samples, repeats, start)[passed : len(samples) - self._held]
        if len(ready):
            yield Chunk(start + passed, ready)

    def finish(self) -> Iterator[Chunk]:
        """Pass on what is held back."""
        if self._held and self._end is not None:
            yield Chunk(self._end - self._held, self._tail[-self._held :])
        self._tail, self._held = np.empty(0), 0

    def _enough(self, values: ArrayLike, starts: ArrayLike) -> NDArray[np.intp]:
        """The length at which these runs are flat. One that opens the stream is not clipping."""
        suspect = (np.asarray(values) == 0) | (np.asarray(starts) == self._first)
        return np.where(suspect, self._zeros, self._flat)

    def _finite(self, chunk: Chunk) -> Samples:
        samples = np.ascontiguousarray(chunk.samples)
        if np.isfinite(samples.view(samples.real.dtype)).all():
            return samples
        finite = np.isfinite(samples)
        self._found("gap", chunk.index + int(finite.argmin()))
        return np.where(finite, samples, np.nan)

    def _without_flats(self, samples: Samples, repeats: NDArray[np.bool_], start: int) -> Samples:
        if b"\1" * (self._zeros - 1) not in repeats.tobytes():  # far quicker than finding the runs
            return samples
        spans = runs(repeats)
        samples = samples.copy()
        enough = self._enough(samples[spans[:, 0]], start + spans[:, 0])
        for first, last in spans[spans[:, 1] - spans[:, 0] + 1 >= enough]:
            self._found("flat", start + int(first))
            samples[first : last + 1] = np.nan
        return samples


def _trailing(mask: NDArray[np.bool_]) -> int:
    """How many true values end the mask."""
    return len(mask) if mask.all() else int(mask[::-1].argmin())
