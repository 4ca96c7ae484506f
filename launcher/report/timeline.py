"""The fused statistic against its threshold over time."""

import numpy as np
from numpy.typing import NDArray

from sensemble.fusion.storage.overview import Columns
from sensemble.fusion.storage.strips import Strip
from sensemble.launcher.report.chart import Axis, Chart, Frame, Lanes, Mark, axis_around
from sensemble.launcher.report.history import History, View
from sensemble.laws import Floats
from sensemble.results import Summary

# In per cent of the chart's width: event numbers any closer would overlap on a phone.
_FLAG_SPACING = 5.0
_MOST_EPOCH_LINES = 40
MOST_LANES = 48
_SHADES = 4
_UNITS = (("days", 86_400), ("h", 3_600))


def statistic_chart(
    name: str, view: View, strip: Strip | None, history: History, summary: Summary
) -> Chart:
    columns = view.columns
    x, bounds = _time(columns, summary)
    extremes = [columns.low, columns.high, columns.least_threshold, columns.most_threshold]
    frame = Frame(x, axis_around("Fused statistic", extremes))
    bottom, top = frame.y.low, frame.y.high
    events = _stretches(view.in_event, bounds)
    silent = columns.decided < np.diff(columns.bounds)
    partly = bool(np.any(silent & (columns.decided > 0)))
    threshold = frame.line(
        np.repeat(bounds, 2)[1:-1],
        np.column_stack((columns.least_threshold, columns.most_threshold)).ravel(),
    )
    # Shading the whole height says nothing once most columns touch an event.
    shaded = columns.width == 1 or np.mean(view.in_event) < 0.5
    marks = [
        Mark("event", "", frame.boxes(*events, bottom, top) if shaded else ""),
        Mark(
            "undecided",
            "some or all undecided" if partly else "undecided",
            frame.boxes(*_stretches(silent, bounds), bottom, top),
        ),
        Mark("event-bar", "event", frame.boxes(*events, top - (top - bottom) / 40, top)),
        *_statistic(frame, columns, bounds),
        _epochs(frame, columns, bounds),
        Mark("threshold", "threshold", threshold),
    ]
    flags = _flags(columns, history) if summary.seed is None else []
    return Chart(name, frame, marks, flags, _lanes(strip, columns, summary) if strip else None)


def _lanes(strip: Strip, columns: Columns, summary: Summary) -> Lanes | None:
    """One for each sensor that reported, darker where its reports were higher."""
    means = strip.means
    named = [
        (n.name, rank)
        for k, n in enumerate(summary.nodes)
        if (rank := k if n.rank is None else n.rank) < len(means)
    ]
    heard = [(name, means[rank]) for name, rank in named if not np.isnan(means[rank]).all()]
    if not heard:
        return None
    names, rows = zip(*heard[:MOST_LANES], strict=True)
    levels = np.array(rows)
    if strip.width > 1:  # a mean of many reports is never near either end
        usual, most = np.nanmedian(levels), np.nanmax(levels)
        levels = np.sqrt(np.maximum(levels - usual, 0) / (most - usual or 1.0))
    shades = np.where(np.isnan(levels), -1, np.rint(np.clip(levels, 0, 1) * _SHADES))
    bounds = strip.first + strip.width * np.arange(levels.shape[1] + 1.0)
    places = 10 * Axis("", columns.first, columns.stop).place(bounds)
    labels = {-1: "no report", 1: "raised", _SHADES: "fired" if strip.width == 1 else "highest"}
    marks = [
        Mark(
            f"shade-{shade}" if shade > 0 else "undecided",
            labels.get(shade, ""),
            "".join(
                f"M{left:.1f} {lane}.1h{right - left:.1f}v.8H{left:.1f}z"
                for lane, row in enumerate(shades)
                for left, right in zip(*_stretches(row == shade, places), strict=True)
                if right > left
            ),
        )
        for shade in (-1, *range(1, _SHADES + 1))
    ]
    return Lanes(names, [mark for mark in marks if mark.path])


def alarm_chart(columns: Columns, summary: Summary) -> Chart:
    """The share of alarms in each column, which a range of many windows hides."""
    x, bounds = _time(columns, summary)
    shares = _per_decided(columns.alarms, columns)
    most = float(np.nan_to_num(shares).max()) or 1.0
    frame = Frame(x, Axis("Share of windows that alarm", 0.0, min(1.15 * most, 1.0)))
    bars = frame.boxes(bounds[:-1], bounds[1:], 0.0, np.where(shares > 0, shares, np.nan))
    return Chart("Alarms over time", frame, [Mark("share", "", bars)])


def _time(columns: Columns, summary: Summary) -> tuple[Axis, Floats]:
    """Simulated windows have no duration, so they are counted."""
    if summary.seed is not None:
        return Axis("Window", columns.first, columns.stop, whole=True), columns.bounds * 1.0
    bounds = columns.bounds * summary.settings.window_seconds
    span = bounds[-1] - bounds[0]
    unit, seconds = next((each for each in _UNITS if span > 5 * each[1]), ("s", 1))
    bounds = bounds / seconds
    return Axis(f"Time ({unit})", float(bounds[0]), float(bounds[-1])), bounds


def _statistic(frame: Frame, columns: Columns, bounds: Floats) -> list[Mark]:
    edges = np.repeat(bounds, 2)[1:-1]
    if columns.width == 1:
        alarms = np.where(columns.alarms > 0, columns.high, np.nan)
        return [
            Mark("line thin", "statistic", frame.line(edges, np.repeat(columns.high, 2))),
            Mark("dot alarm", "alarm", frame.dots((bounds[:-1] + bounds[1:]) / 2, alarms)),
        ]
    ranges = frame.boxes(bounds[:-1], bounds[1:], columns.low, columns.high)
    means = np.repeat(_per_decided(columns.total, columns), 2)
    return [
        Mark("range", f"range of {columns.width:,} windows", ranges),
        Mark("line thin", "their mean", frame.line(edges, means)),
    ]


def _epochs(frame: Frame, columns: Columns, bounds: Floats) -> Mark:
    starts, bottom, top = bounds[:-1][columns.new_epochs > 0], frame.y.low, frame.y.high
    if len(starts) > _MOST_EPOCH_LINES:
        top = bottom + (top - bottom) / 30
    return Mark("epoch", "new epoch", "".join(frame.line([x, x], [bottom, top]) for x in starts))


def _flags(columns: Columns, history: History) -> list[tuple[float, str]]:
    flags: list[tuple[float, str]] = []
    for number, event in history.events:
        middle = (
            max(event.first_window, columns.first) + min(event.last_window + 1, columns.stop)
        ) / 2
        place = 100 * (middle - columns.first) / (columns.stop - columns.first)
        label = str(number)
        room = _FLAG_SPACING * max(len(label) * 0.7, 1)
        inside = event.last_window >= columns.first and event.first_window < columns.stop
        if inside and (not flags or place - flags[-1][0] >= room):
            flags.append((round(place, 2), label))
    return flags


def _per_decided(totals: Floats, columns: Columns) -> Floats:
    return totals / np.where(columns.decided > 0, columns.decided, np.nan)


def _stretches(marked: NDArray[np.bool_], bounds: Floats) -> tuple[Floats, Floats]:
    """Where each run of marked columns starts and ends."""
    changes = bounds[np.flatnonzero(np.diff(marked, prepend=False, append=False))]
    return changes[::2], changes[1::2]
