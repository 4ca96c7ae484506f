"""A window's samples less their offset and slope, so that neither leaves a transient."""

import numpy as np

from sensemble.detectors.base import Mask, Samples, Windowing
from sensemble.laws import Floats


def energies_of(rows: Samples) -> Floats:
    parts = rows.view(np.float64)
    return np.asarray(np.vecdot(parts, parts))


def to_mean_length(windowing: Windowing, rows: Samples, present: Mask | None) -> Floats:
    """Windows differ in their count of samples. This scales each one's energy to the mean count."""
    count = rows.shape[1] if present is None else present.sum(axis=1)
    return np.asarray((windowing.length - windowing.terms) / (count - windowing.terms))


def without_trend(rows: Samples, terms: int, present: Mask | None = None) -> Samples:
    """Each row less its least-squares polynomial of `terms` terms. Absent samples are zero."""
    if terms == 0:
        return rows
    rest = _centred(rows, present)
    if terms == 2:
        ramp: Samples = np.arange(rows.shape[1], dtype=np.float64)[None]
        ramp = _centred(ramp if present is None else ramp * present, present)
        rest -= (np.vecdot(ramp, rest) / np.vecdot(ramp, ramp))[:, None] * ramp
    return rest


def _centred(rows: Samples, present: Mask | None) -> Samples:
    if present is None:
        return np.asarray(rows - rows.mean(axis=1, keepdims=True))
    means = rows.sum(axis=1, keepdims=True) / present.sum(axis=1, keepdims=True)
    return np.asarray((rows - means) * present)
