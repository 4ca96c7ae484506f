"""Detectors that assume no law: a statistic is scored by its rank among the sensor's own noise.

The score is −log of the share of that noise which reaches the statistic. For any noise at all it
is then close to exponential, which is a law that every scheme can design a quantizer for. How
often each cell really occurs is measured too, and the threshold rests on that.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from sensemble.detectors.base import (
    DOUBT,
    Detector,
    Fit,
    Mask,
    Noise,
    lasting,
    lasting_or_cut,
    runs,
)
from sensemble.detectors.energy import EnergyLaw
from sensemble.laws import Floats

# A reference that grows keeps this many windows, or as many as it began with.
_KEPT = 65_536
# It is renewed when it has grown by this share; a longer one, which is slow to sort, by the second.
_GROWTH, _LONG_GROWTH = 1 / 8, 1 / 2
# With fewer windows than this, nothing can be said of its tail.
_FEWEST_FOR_TAIL = 10
# Frequent signals crowd the top ranks. So a value that the bulk would reach less often than _FAR
# is scored as at least _RARE, unless over _CROWDED of the reference is as high. Where other live
# sensors are there to tell, it is kept out of the ranks altogether: it then always reaches the top
# cell, and the fusion center counts how often it comes alone.
_FAR, _RARE, _CROWDED = 1e-6, 0.014, 0.04
# A window is out of the ordinary at this many deviations from the median of these many.
_FENCE, _RECENT = 5.0, 128
# With more runs than this left out of the noise, they may well be part of it.
_MOST_EVENTS = 10
_WIDEST_DRIFT = 0.25  # of the mean rank, between stretches of the noise
# A trailing mean needs this many windows, unless it spans fewer.
_WARM_UP = 10
_SHORT_SPAN = 64  # up to which adding each span afresh is the quicker way


@dataclass(frozen=True)
class ScoreLaw(EnergyLaw):
    """Chi-square with two degrees, halved, is exponential. Its H1 only shapes a node's bid."""

    sample: Floats = field(default_factory=lambda: np.empty(0), compare=False, repr=False)
    transients: int = field(default=0, compare=False)  # runs in it that stand far above the rest
    # Whether it is the run's own first windows, with any signals in them left in.
    with_events: bool = field(default=False, compare=False)


class TrailingMean:
    """The mean of the `span` windows before each one. After a longer gap it starts anew."""

    def __init__(self, span: int) -> None:
        self._span = span
        self._recent: Floats = np.empty(0)
        self._latest = -math.inf  # the window of the last of those

    def before(self, first: int, values: Floats) -> Floats:
        means = np.full(len(values), np.nan)
        present = np.flatnonzero(~np.isnan(values))
        if len(present):
            steps = np.diff(present + first, prepend=self._latest)
            restarts = np.flatnonzero(steps > self._span + 1).tolist()
            for start, stop in pairwise(sorted({0, *restarts, len(present)})):
                if start or restarts[:1] == [0]:
                    self._recent = np.empty(0)
                means[present[start:stop]] = self._extend(values[present[start:stop]])
            self._latest = first + int(present[-1])
        return means

    def _extend(self, fresh: Floats) -> Floats:
        known, values = len(self._recent), np.concatenate((self._recent, fresh))
        self._recent, span = values[-self._span :].copy(), min(self._span, len(values))
        counts = np.minimum(np.arange(known, len(values)), span)
        means = _sums_before(values, span)[known:] / np.maximum(counts, 1)
        return np.where(counts >= min(self._span, _WARM_UP), means, np.nan)


def _sums_before(values: Floats, span: int) -> Floats:
    """A running total would be simpler, but one huge value would spoil it for ever."""
    if span <= _SHORT_SPAN:
        return np.convolve(np.pad(values[:-1], (span, 0)), np.ones(span), "valid")
    # Each sum is the end of one block and the start of the next.
    blocks = np.pad(values, (span, -len(values) % span)).reshape(-1, span)
    sums = np.cumsum(blocks[:-1, ::-1], axis=1)[:, ::-1]
    sums[:, 1:] += np.cumsum(blocks[1:, :-1], axis=1)
    return sums.ravel()[: len(values)]


class Reference:
    """The noise that statistics are ranked among."""

    def __init__(self, values: Floats) -> None:
        self.values, self._ordered = values, np.sort(values)
        self.far = self._slope = math.inf
        if len(values) >= _FEWEST_FOR_TAIL:
            middle, high = self._above(0.5), self._above(0.1)
            self._slope = (high - middle) / math.log(5) or float(np.ptp(values)) or 1e-100
            self.far = high + self._slope * math.log(0.1 / _FAR)

    def scores(self, values: Floats, own: bool = False) -> Floats:
        """`own` says that they are among its values, and so should not be counted twice."""
        count = len(self._ordered)
        if not count:
            return np.zeros(len(values))
        # A fresh window of like noise has this rank or a higher one just this often.
        tails = np.maximum(count - self._below(values) + (not own), 1) / (count + (not own))
        # Past the highest, the bulk's own slope keeps a strong signal apart from a lucky window.
        scores = np.maximum(values - self._ordered[-1], 0) / self._slope - np.log(tails)
        far = (values > self.far) & (tails <= _CROWDED)
        scores[far] = np.maximum(scores[far], 1e-3 * scores[far] - math.log(_RARE))
        return np.asarray(np.minimum(scores, 500.0))

    def _below(self, values: Floats) -> Floats:
        """Like values are found three times as fast in a row, and 16 of their bits group them."""
        bits = np.asarray(values, np.float64).view(np.uint64) >> 40
        order, counts = np.argsort(bits.astype(np.uint16), kind="stable"), np.empty(len(values))
        counts[order] = np.searchsorted(self._ordered, values[order])
        return counts

    def _above(self, tail: float) -> float:
        return float(self._ordered[round((1 - tail) * (len(self._ordered) - 1))])


class _Ranking:
    """A Tracker. Where no quiet stretch settles the reference, it follows the latest windows."""

    def __init__(
        self,
        relative: Callable[[int, Floats], Floats] | None,
        reference: Reference,
        grows_after: float,
        screened: bool,
        witnessed: bool = False,
    ) -> None:
        self._witnessed = witnessed
        self._relative, self._reference, self._screened = relative, reference, screened
        self._kept = max(_KEPT, len(reference.values))
        self._skip = grows_after  # windows still to come that are not for the reference
        self._pending: Floats = np.empty(0)
        self.remembers = relative is not None or math.isfinite(grows_after)

    def follow(self, first: int, energies: Floats, statistics: Floats) -> tuple[Floats, Floats]:
        values = self._relative(first, statistics) if self._relative else statistics
        scores, present = np.full(len(values), np.nan), np.flatnonzero(~np.isnan(values))
        while len(present):
            growth = _LONG_GROWTH if self._kept > _KEPT else _GROWTH
            step = max(round(growth * len(self._reference.values)), 8)
            count = int(min(self._skip or step - len(self._pending), len(present)))
            part, present = present[:count], present[count:]
            scores[part] = self._reference.scores(values[part], own=0 < self._skip < math.inf)
            if self._skip:
                self._skip -= count
            else:
                self._pending = np.concatenate((self._pending, values[part]))
                if len(self._pending) == step:
                    self._renew()
        return energies, scores

    def _renew(self) -> None:
        values, fresh, self._pending = self._reference.values, self._pending, np.empty(0)
        fresh = _without_jumps(values[-_RECENT:], fresh) if self._screened else fresh
        fresh = fresh[fresh <= self._reference.far] if self._witnessed else fresh
        self._reference = Reference(np.concatenate((values, fresh))[-self._kept :])


def _outside(values: Floats, noise: Floats) -> Mask:
    """Judged from the noise's lower half, which no signal widens, and from its rounding."""
    if len(noise) < _FEWEST_FOR_TAIL:
        return np.zeros(len(values), bool)
    low, middle = np.quantile(noise, (0.16, 0.5))
    steps = np.diff(np.unique(noise))
    deviation = max(middle - low, steps.min() / 2 if len(steps) else 0.0)
    return np.asarray(np.abs(values - middle) > _FENCE * deviation)


def _events(values: Floats) -> Mask:
    """The runs that stand far from the noise, which is grown up from the quieter half."""
    outside = values > np.median(values) if len(values) else np.zeros(0, bool)
    for _ in range(4):
        outside = _outside(values, values[~outside])
    return lasting(outside)


def _without_jumps(recent: Floats, fresh: Floats) -> Floats:
    """Less the runs that leap away from the windows just before. A slow drift is noise."""
    kept = []
    for part in np.array_split(fresh, -(-len(fresh) // (_RECENT // 2))):
        kept.append(part[~lasting_or_cut(_outside(part, recent))])
        recent = np.concatenate((recent, kept[-1]))[-_RECENT:]
    return np.concatenate(kept)


class MeasuredDetector(Detector):
    measured = True

    def relative(self, noise: Noise) -> Callable[[int, Floats], Floats] | None:
        """A fresh function that sets consecutive windows' statistics against those before them."""
        if noise.tracked_windows is None:
            return None
        trailing = TrailingMean(max(round(noise.tracked_windows), 1))
        return lambda first, values: values - trailing.before(first, values)

    def law(self, scale: float, dof: float, snr: float) -> ScoreLaw:
        return ScoreLaw(scale, dof, snr)

    def fit(self, noise: Noise) -> Fit:
        relative = self.relative(noise)
        values = (
            relative(-len(noise.statistics), noise.statistics) if relative else noise.statistics
        )
        values, warnings = values[~np.isnan(values)], list[str]()
        # A signal can keep an absolute statistic up for long, and must not be learnt as noise.
        seen, screened = len(values), relative is None
        if screened and noise.estimated:
            events = _events(values)
            values = values[~events]
            warnings += _left_out(events)
        if noise.witnessed:
            values = values[values <= Reference(values).far]
        if screened:
            warnings += _drift(values)
        reference, live = Reference(values), noise.recording.live

        def rewound(before: Callable[[], Floats]) -> _Ranking:
            grows_after = seen if noise.estimated else math.inf
            return _Ranking(self.relative(noise), reference, grows_after, screened)

        transients, with_events = len(runs(values > reference.far)), len(values) == seen
        sample = reference.scores(values, own=True)
        law = ScoreLaw(0.5, 2.0, noise.snr, sample, transients, with_events and noise.estimated)
        tracker = _Ranking(
            _continued(relative), reference, 0 if live else math.inf, screened, noise.witnessed
        )
        return Fit(law, tracker, rewound, len(values), warnings=warnings)


def _continued(
    relative: Callable[[int, Floats], Floats] | None,
) -> Callable[[int, Floats], Floats] | None:
    """The noise was numbered to end at window 0, so the next window to come is counted as that."""
    start: list[int] = []

    def shifted(first: int, values: Floats) -> Floats:
        start[:] = start or [first]
        assert relative is not None
        return relative(first - start[0], values)

    return shifted if relative else None


def _left_out(events: Mask) -> Iterator[str]:
    if (count := len(runs(events))) > _MOST_EVENTS:
        yield (
            f"{DOUBT}{count:,} runs of windows stand far from the rest, and are taken for signal. "
            "If they are noise the target will not hold, so give a `quiet` stretch"
        )
    elif count:
        yield (
            f"no quiet stretch was given, so {events.sum():,} of {len(events):,} windows, in runs "
            "that stand far from the rest, are not counted as noise; if they are, set `quiet`"
        )


def _drift(values: Floats) -> Iterator[str]:
    """Ranks foretell little if whole stretches of the noise lie above or below the rest."""
    if len(values) >= 100:
        ranks = np.searchsorted(np.sort(values), values) / len(values)
        parts = np.array_split(ranks, min(len(values) // 25, 10))
        means = [part.mean() for part in parts]
        # Steady noise has mean ranks within a few times 0.29/√windows of each other.
        if np.ptp(means) > max(2 / math.sqrt(len(parts[0])), _WIDEST_DRIFT):
            yield (
                f"{DOUBT}it drifts, so what was measured may not hold later. Set `track_seconds`, "
                'or use detector = "onset"'
            )
