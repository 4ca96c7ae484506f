"""A detector may be a plain function. Its law is measured on each recording's quiet stretch."""

import numpy as np


def kurtosis(windows: np.ndarray) -> np.ndarray:
    """High where a window holds an impulse, whatever the level of its noise."""
    power = np.abs(windows - windows.mean(axis=1, keepdims=True)) ** 2
    return (power**2).mean(axis=1) / power.mean(axis=1) ** 2
