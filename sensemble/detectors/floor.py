"""Follow a drifting noise floor, and stand still while a signal covers it."""

import math
import statistics

import numpy as np

from sensemble.laws import Floats

_STEPS_PER_SPAN = 8
_SHORTEST_STEP = 3
# A sudden change becomes the new floor once it has lasted this many spans. A fall is never a
# signal, so it is believed far sooner than a rise.
SPANS_TO_FALL, SPANS_TO_RISE = 1, 30


class Floor:
    """An alpha-beta filter on the logarithm of the median energy of each step of windows.

    Its slope term follows a steady drift without lag. A window's floor comes only from the
    steps before it, so a signal cannot hide itself.
    """

    def __init__(self, span: float, noise: Floats, snr: float) -> None:
        """`span` is in windows; `noise` holds energies of noise at the starting level."""
        self._step = max(_SHORTEST_STEP, round(span / _STEPS_PER_SPAN))
        self._steps_per_span = max(span / self._step, 2.0)
        self._gain = min(2 / self._steps_per_span, 0.5)
        self._slope_gain = (1 - math.sqrt(1 - self._gain)) ** 2  # critical damping
        logs = _log(noise)
        # Differences between neighbours give the scatter without the drift.
        scatter = 1.05 * float(np.median(np.abs(np.diff(logs)))) if len(logs) > 1 else 0.0
        error = 1.25 * scatter / math.sqrt(self._step)
        self._gate = max(math.log1p(min(snr / 2, 1.0)), 3.5 * error)
        self._reference = self._level = float(np.median(logs))
        self._slope = 0.0
        self._unfinished: Floats = np.empty(0)
        self._outside: list[float] = []  # the latest steps, all beyond the gate on one side

    def turn(self) -> None:
        """Go on from this level in the opposite direction of time."""
        self._slope, self._unfinished, self._outside = -self._slope, np.empty(0), []

    def follow(self, energies: Floats) -> Floats:
        """The floor under each of these next windows, as a multiple of the starting level."""
        present = ~np.isnan(energies)
        seen = len(self._unfinished)
        logs = np.concatenate((self._unfinished, _log(energies[present])))
        whole = len(logs) // self._step * self._step
        levels = [self._level]
        for median in np.median(logs[:whole].reshape(-1, self._step), axis=1).tolist():
            self._update(median)
            levels.append(self._level)
        self._unfinished = logs[whole:]
        floors = np.ones(len(energies))
        steps = np.arange(seen, len(logs)) // self._step
        floors[present] = np.exp(np.array(levels)[steps] - self._reference)
        return floors

    def _update(self, median: float) -> None:
        surprise = median - self._level
        if self._outside and (self._outside[-1] > self._level) != (surprise > 0):
            self._outside = []
        # Half the gate to come back, or the dips of a weak signal would ratchet the floor up.
        if abs(surprise) <= (self._gate / 2 if self._outside else self._gate):
            self._outside = []
            self._slope += self._slope_gain * surprise
            self._level += self._gain * surprise + self._slope
            return
        self._outside.append(median)
        spans = SPANS_TO_RISE if surprise > 0 else SPANS_TO_FALL
        if len(self._outside) >= spans * self._steps_per_span:
            self._level = statistics.median(self._outside[-_STEPS_PER_SPAN:])
            self._slope, self._outside = 0.0, []


def _log(energies: Floats) -> Floats:
    return np.asarray(np.log(np.maximum(energies, 1e-100)))
