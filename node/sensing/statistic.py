"""A window's energy, equation (3), and its correlation with a template, less any offset."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sensemble.laws import Floats
from sensemble.node.readers.stream import Samples

# A window reports if it has this share of its samples.
ENOUGH = 0.9
# Far above any threshold, yet small enough for its square to stay finite.
_LOUDEST = 1e100


@dataclass(frozen=True)
class Statistic:
    """Measures windows, each on its own, so that an offset leaves no transient."""

    length: float  # the mean number of samples in a window
    terms: int  # taken out of each window: 0 nothing, 1 its mean, 2 its slope too
    template: Floats | None = None

    def __call__(self, rows: Samples) -> tuple[Floats, Floats]:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            energies, statistics = self._measure(rows, None)
            holed = np.flatnonzero(np.isnan(energies))
            if len(holed):
                present = ~np.isnan(rows[holed])
                enough = present.mean(axis=1) >= ENOUGH
                holed, present = holed[enough], present[enough]
                filled = np.where(present, rows[holed], 0)
                energies[holed], statistics[holed] = self._measure(filled, present)
        return np.minimum(energies, _LOUDEST), np.clip(statistics, -_LOUDEST, _LOUDEST)

    def _measure(self, rows: Samples, present: NDArray[np.bool_] | None) -> tuple[Floats, Floats]:
        count = rows.shape[1] if present is None else present.sum(axis=1)
        # Windows differ in their sample count; scale each to the mean count.
        weight = (self.length - self.terms) / (count - self.terms)
        if self.template is None and self.terms == 1 and present is None:
            return (energies := _energies_about_mean(rows) * weight), energies
        rest = without_trend(rows, self.terms, present)
        energies = _energies(rest) * weight
        if self.template is None:
            return energies, energies
        shape: Samples = np.zeros((1, rows.shape[1]))
        shape[0, : len(self.template)] = self.template[: rows.shape[1]]
        shape = without_trend(shape if present is None else shape * present, self.terms, present)
        # At unit norm the correlation has the noise's own variance, however many samples it has.
        norm = np.maximum(np.linalg.norm(shape, axis=1), np.finfo(float).tiny)
        return energies, np.vecdot(rest, shape) / norm


def _energies(rows: Samples) -> Floats:
    parts = rows.view(np.float64)
    return np.asarray(np.vecdot(parts, parts))


def _energies_about_mean(rows: Samples) -> Floats:
    """Σ|x|² − N·|mean|², which copies nothing, except where it would cancel too many digits."""
    totals = _energies(rows)
    energies = totals - np.abs(rows.sum(axis=1)) ** 2 / rows.shape[1]
    inexact = (energies < 1e-4 * totals) | np.isinf(totals)
    energies[inexact] = _energies(_centred(rows[inexact], None))
    return np.asarray(energies)


def without_trend(rows: Samples, terms: int, present: NDArray[np.bool_] | None = None) -> Samples:
    """Each row less its least-squares polynomial of `terms` terms. Absent samples are zero."""
    if terms == 0:
        return rows
    rest = _centred(rows, present)
    if terms == 2:
        ramp: Samples = np.arange(rows.shape[1], dtype=np.float64)[None]
        ramp = _centred(ramp if present is None else ramp * present, present)
        rest -= (np.vecdot(ramp, rest) / np.vecdot(ramp, ramp))[:, None] * ramp
    return rest


def _centred(rows: Samples, present: NDArray[np.bool_] | None) -> Samples:
    if present is None:
        return np.asarray(rows - rows.mean(axis=1, keepdims=True))
    means = rows.sum(axis=1, keepdims=True) / present.sum(axis=1, keepdims=True)
    return np.asarray((rows - means) * present)
