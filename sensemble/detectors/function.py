"""A user's own function as the detector: windows × samples in, one number for each window out."""

import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from sensemble.detectors.base import Mask, Measure, Samples, Windowing
from sensemble.detectors.measured import MeasuredDetector
from sensemble.errors import InputError
from sensemble.laws import Floats
from sensemble.settings import Settings


class FunctionDetector(MeasuredDetector):
    """The function sees only whole windows, all of one length, with their offset left in."""

    keeps_offset = True

    def __init__(self, function: Callable[[Samples], Any]) -> None:
        self._function = function

    def measure(
        self, windowing: Windowing, settings: Settings, filtered: Callable[[Floats], Floats]
    ) -> Measure:
        length = int(windowing.length + 1e-3)

        def measure(rows: Samples, present: Mask | None) -> tuple[Floats, Floats]:
            values, rows = np.full(len(rows), np.nan), rows[:, :length]
            whole = ~np.isnan(rows).any(axis=1) & (present is None and rows.shape[1] == length)
            if whole.any():
                values[whole] = self._values(rows[whole])
            return values, values

        return measure

    def _values(self, rows: Samples) -> Floats:
        try:
            values = np.asarray(self._function(rows))
        except Exception as error:  # it is the user's code, in a process that cannot show it
            trace = "".join(traceback.format_exception(error.with_traceback(_theirs(error))))
            raise InputError(f"detector: the function failed:\n{trace.rstrip()}") from None
        if values.shape not in ((len(rows),), (len(rows), 1)) or values.dtype.kind not in "biuf":
            raise InputError(
                f"detector: given {len(rows)} windows of {rows.shape[1]} samples, the function "
                f"returned {values.dtype} of shape {values.shape}; it should return one real "
                "number for each window, as abs(windows).max(axis=1) does"
            )
        return values.ravel().astype(float)


def _theirs(error: Exception) -> Any:
    return error.__traceback__ and error.__traceback__.tb_next
