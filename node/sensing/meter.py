"""From a reader's chunks to window statistics: dropouts, then filters, then windows."""

import math
from collections.abc import Iterator

import numpy as np

from sensemble.node.readers.stream import Chunk
from sensemble.node.sensing.dropouts import Dropout, Dropouts
from sensemble.node.sensing.filters import Filter
from sensemble.node.sensing.plan import WindowPlan
from sensemble.node.sensing.source import Warn
from sensemble.node.sensing.windows import Cutter, Windows
from sensemble.recording import brief

# Real samples per step: few enough for every pass over them to stay in the processor's cache.
_STEP = 1 << 17
# Amplitudes outside 2^±this are rescaled, since the laws take their fourth power.
_WIDEST_EXPONENT = 100
# Live, a run of equal samples this short does not hold its window back.
_PROMPT_RUN = 3

_DROPOUTS: dict[Dropout, str] = {
    "gap": "samples are missing at {}; the node does not report in gaps",
    "flat": "the channel goes flat at {}; the node does not report while it is flat",
}


class Gauge:
    """What every pass over one sensor shares: its unit, and the dropouts already warned of."""

    def __init__(self, warn: Warn, clock: str = "") -> None:
        self._warn, self._clock = warn, clock
        self._factor: float | None = None
        self._found: dict[Dropout, float] = {}
        self._released = False

    def scaled(self, chunk: Chunk) -> Chunk:
        """The chunk in double precision, and in the file's own unit unless that is extreme."""
        samples = np.asarray(chunk.samples, complex if chunk.samples.dtype.kind == "c" else float)
        if self._factor is None:
            sizes = np.abs(samples[np.isfinite(samples) & (samples != 0)])
            if len(sizes):
                exponent = max(math.frexp(np.quantile(sizes, 0.5, method="lower"))[1], -1000)
                self._factor = 2.0**-exponent if abs(exponent) > _WIDEST_EXPONENT else 1.0
        if self._factor not in (None, 1.0):
            samples = samples * self._factor
        return Chunk(chunk.index, samples)

    def dropout(self, kind: Dropout, seconds: float) -> None:
        if kind not in self._found:
            self._found[kind] = seconds
            if self._released:
                self._warn(_DROPOUTS[kind].format(f"{brief(seconds)} s{self._clock}"))

    def release(self) -> None:
        """Start to warn of dropouts. A sensor that is left out needs only to be told that."""
        found, self._found, self._released = self._found, {}, True
        for kind, seconds in found.items():
            self.dropout(kind, seconds)


class Meter:
    """One pass over a stream whose sample 0 is taken `start` seconds after window 0 begins."""

    def __init__(self, plan: WindowPlan, gauge: Gauge, start: float, live: bool = False) -> None:
        def found(kind: Dropout, index: int) -> None:
            gauge.dropout(kind, start + index / plan.rate)

        _keep_freed_memory()
        self._rate = plan.rate
        self._gauge = gauge
        flat = 0 if plan.detector.keeps_flats else plan.flat
        self._dropouts = Dropouts(flat, plan.zeros, _PROMPT_RUN if live else 0, found)
        self._filter = Filter(plan.design, plan.blank) if plan.blank else None
        self._cutter = Cutter(plan.length, -start * plan.rate, plan.statistic())

    def move(self, start: float) -> None:
        """Correct the time of sample 0, for the windows still to come."""
        self._cutter.shift = -start * self._rate

    def feed(self, chunk: Chunk) -> Iterator[Windows]:
        size = _STEP // 2 if np.iscomplexobj(chunk.samples) else _STEP
        for at in range(0, len(chunk.samples), size):
            step = Chunk(chunk.index + at, chunk.samples[at : at + size])
            yield from self._measure(self._dropouts.feed(step))

    def finish(self) -> Iterator[Windows]:
        yield from self._measure(self._dropouts.finish())
        yield from self._cutter.finish()

    def _measure(self, chunks: Iterator[Chunk]) -> Iterator[Windows]:
        for chunk in chunks:
            yield from self._cutter.feed(self._filtered(chunk))

    def _filtered(self, chunk: Chunk) -> Chunk:
        if self._filter is None:
            return self._gauge.scaled(chunk)
        # Readers use single precision only for 8 and 16 bits, whose range an FFT keeps in it.
        if chunk.samples.dtype == np.complex64 and not self._filter.is_recursive:
            return self._gauge.scaled(self._filter.feed(chunk))
        return self._filter.feed(self._gauge.scaled(chunk))


def _keep_freed_memory() -> None:
    """Stop glibc from handing each step's arrays back to the kernel, which halves the speed.

    It keeps free memory up to twice the largest block yet freed. This one is never touched.
    """
    np.empty(30 << 20, np.uint8)
