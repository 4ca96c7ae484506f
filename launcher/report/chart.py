"""A chart as data for the template. Places are percentages, so text keeps its size on a phone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sensemble.laws import Floats


def number(value: float | None, digits: int = 3) -> str:
    """A few significant digits, with an exponent only where plain digits would be long."""
    if value is None:
        return "–"
    if 1_000 <= abs(value) < max(1e7, 10**digits * 100):
        text = f"{value:,.0f}"
    else:
        mantissa, _, exponent = f"{value + 0.0:.{digits}g}".partition("e")
        text = f"{mantissa}e{int(exponent)}" if exponent else mantissa
    return text.replace("-", "−")


@dataclass(frozen=True)
class Axis:
    title: str
    low: float
    high: float
    log: bool = False
    whole: bool = False  # ticks only at whole numbers

    def place(self, values: ArrayLike) -> Floats:
        """From 0 to 100. A value off the axis goes to its end."""
        points = np.clip(np.asarray(values, float), self.low, self.high)
        low, high = self.low, self.high
        if self.log:
            points, low, high = np.log10(points), math.log10(low), math.log10(high)
        return np.asarray(100 * (points - low) / (high - low))

    @property
    def ticks(self) -> list[tuple[float, str]]:
        if self.log:
            first, last = round(math.log10(self.low)), round(math.log10(self.high))
            values = [10.0**k for k in range(last, first - 1, -math.ceil((last - first) / 5))]
            labels = [number(v) if v < 1e5 else f"1e{math.log10(v):.0f}" for v in values]
        else:
            values = self._round_values()
            labels = _distinct_labels(values)
        return list(zip(self.place(values).round(2).tolist(), labels, strict=True))

    def _round_values(self) -> list[float]:
        least = max((self.high - self.low) / 5, self.whole)
        decade = 10.0 ** math.floor(math.log10(least))
        step = next(k * decade for k in (1, 2, 5, 10) if k * decade >= least * (1 - 1e-9))
        first, last = math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9)
        return [k * step for k in range(first, last + 1)]


def _distinct_labels(values: Sequence[float]) -> list[str]:
    for digits in range(3, 13):
        labels = [number(value, digits) for value in values]
        if all(math.isclose(float(f"{v:.{digits}g}"), v, rel_tol=1e-12) for v in values):
            break
    return labels if len(set(labels)) == len(labels) else [f"{value:.12g}" for value in values]


def axis_around(title: str, values: ArrayLike) -> Axis:
    """A linear axis with a margin around the finite values."""
    points = np.asarray(values, float)
    points = points[np.isfinite(points)]
    low, high = (float(points.min()), float(points.max())) if len(points) else (0.0, 1.0)
    spread = high - low if high - low > max(1e-9 * abs(high), 1e-200) else max(abs(high), 1.0)
    floor = 0.0 if low > 0 else -math.inf
    return Axis(title, max(low - spread / 12, floor), high + spread / 12)


def axis_from_zero(title: str, values: Sequence[float]) -> Axis:
    """An axis for amounts. It turns logarithmic if they span decades."""
    positive = [value for value in values if value > 1e-200] or [1.0]
    low, high = min(positive), max(positive)
    if high < 100 * low:
        return Axis(title, 0.0, high * 1.15)
    exponents = math.floor(math.log10(low) - 0.1), math.ceil(math.log10(high) + 0.1)
    return Axis(title, 10.0 ** exponents[0], 10.0 ** exponents[1], log=True)


@dataclass(frozen=True)
class Mark:
    """Paths in a 1000 × 1000 box. `style` is a class in style.css; `label` is for the legend."""

    style: str
    label: str
    path: str


@dataclass(frozen=True)
class Frame:
    x: Axis
    y: Axis

    def _points(self, xs: ArrayLike, ys: ArrayLike) -> list[str]:
        across, down = 10 * self.x.place(xs), 1_000 - 10 * self.y.place(ys)
        return [f"{x:.1f} {y:.0f}" for x, y in zip(across.tolist(), down.tolist(), strict=True)]

    def line(self, xs: ArrayLike, ys: ArrayLike) -> str:
        """It breaks at NaN."""
        pieces, drawing = [], False
        for point in self._points(xs, ys):
            if "nan" not in point:
                pieces.append(("L" if drawing else "M") + point)
            drawing = "nan" not in point
        return "".join(pieces)

    def dots(self, xs: ArrayLike, ys: ArrayLike) -> str:
        """Strokes of no length, whose caps stay round however the chart is stretched."""
        return "".join(f"M{point}h0" for point in self._points(xs, ys) if "nan" not in point)

    def boxes(self, left: ArrayLike, right: ArrayLike, low: ArrayLike, high: ArrayLike) -> str:
        left, right, low, high = np.broadcast_arrays(left, right, low, high)
        corners = zip(self._points(left, low), self._points(right, high), strict=True)
        return "".join(
            f"M{near}H{far.replace(' ', 'V')}H{near.split()[0]}z"
            for near, far in corners
            if "nan" not in near + far
        )


@dataclass(frozen=True)
class Lanes:
    """Named rows under a chart, on its x axis. The marks' box is 1000 wide and 1 high a row."""

    names: Sequence[str]
    marks: Sequence[Mark]


@dataclass(frozen=True)
class Chart:
    name: str
    frame: Frame
    marks: Sequence[Mark]
    flags: Sequence[tuple[float, str]] = ()  # short labels above the chart, by place
    lanes: Lanes | None = None

    @property
    def drawn(self) -> list[Mark]:
        return [mark for mark in self.marks if mark.path]
