"""A sensor whose samples are stored: it learns the noise, then reports from the beginning."""

import importlib
import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from sensemble.errors import InputError
from sensemble.node.readers import open_channels, reading_of
from sensemble.node.readers.opening import preload_reader
from sensemble.node.readers.stream import Stream
from sensemble.node.sensing.calibration import FEWEST_WINDOWS, MOST_WINDOWS, Scaling, learn
from sensemble.node.sensing.cursor import Cursor, Head, Track
from sensemble.node.sensing.meter import Gauge
from sensemble.node.sensing.plan import plan_for
from sensemble.node.sensing.source import Calibration, StatisticBlock, Warn
from sensemble.node.sensing.whitening import WHITENING_SAMPLES
from sensemble.node.sensing.windows import Windows, usable
from sensemble.recording import Reading, Recording, brief, duration, utc
from sensemble.settings import MAX_WINDOWS, Sensor, Settings
from sensemble.tables.dates import unix_time

# With no quiet stretch, the noise is sought in this many samples, but in no fewer windows than
# this, so that the network soon starts.
_SEARCH_SAMPLES, _SEARCH_WINDOWS = 1 << 26, 1_000
# A quiet stretch may overhang the file by this share of its length without a warning.
_SLIVER = 0.02
# With less of it than this in the file, it is more likely a mistake than a short recording.
_LEAST_OVERLAP = 0.25
_LATE_START_SECONDS = 3_600
_UNIX_TIMES = 10**8  # seconds; a greater number is hardly meant as an offset

Span = tuple[float, float]


def preload(recordings: Sequence[Recording]) -> None:
    """Import once, before forking, what each node would otherwise import for itself."""
    if any(recording.band or recording.whiten for recording in recordings):
        importlib.import_module("scipy.signal")
    preload_reader(recordings[0])


class RecordedSource:
    """Implements Source."""

    def __init__(self, sensor: Sensor, settings: Settings, warn: Warn) -> None:
        assert sensor.recording is not None
        self._recording, self._snr, self._settings = sensor.recording, sensor.snr, settings
        self._warn = warn
        self._gauge = Gauge(self._warn)
        self._streams: list[Stream] = []
        self._pass: tuple[Cursor, Scaling] | None = None
        self.reading: Reading | None = None

    def open(self) -> float | None:
        recording = self._recording
        self._streams = open_channels(recording, self._warn)
        plan = plan_for(self._streams[0], recording, self._settings)
        self._plan = plan.adding(len(self._streams)) if self._streams[1:] else plan
        self._stated = reading = reading_of(*self._streams, recording=recording)
        if (start := recording.start) is not None:
            dated = isinstance(start, datetime)
            start = unix_time(start, recording.time_zone) if isinstance(start, datetime) else start
            reading = replace(reading, start_from="from `start`", start=start, dated=dated)
        self.reading = self._used = reading
        return reading.start if reading.dated else None

    def calibrate(self, origin: float | None) -> Calibration:
        tracks = self._tracks(origin)
        self._start = max(track.start for track in tracks)
        self._origin = origin
        if origin is None and (dated := [r for r in (self._used, self._stated) if r.dated]):
            self._origin = dated[0].start - min(track.start for track in tracks)
        quiet = self._quiet(self._origin)
        if self._recording.whiten:
            tracks = [self._whitened(track, quiet or (track.start, math.inf)) for track in tracks]
        self._plan = plan = tracks[0].plan
        cursor = Cursor(tracks, self._gauge, keep=2 * MOST_WINDOWS)
        noise, span = self._quiet_windows(cursor, *quiet) if quiet else self._first_windows(cursor)
        if len(noise) < FEWEST_WINDOWS:
            self._warn(
                f"{'a' if tracks[1:] else 'the'} channel is flat or missing from "
                f"{brief(span[0])} to {brief(span[1])} s, where its noise is measured; "
                "this sensor is left out"
            )
            return Calibration(None, plan.window_seconds)
        learnt = learn(plan, self._snr, noise, span, quiet is None, self._warn)
        self._gauge.release()
        plan.warn_of_settling(self._warn)
        self._warn_of_start(origin)
        self._warn_of_uneven_channels(tracks)

        def before() -> Windows:
            end = math.floor(span[0] / plan.window_seconds)
            return _collect(Cursor(tracks, self._gauge), -MAX_WINDOWS, end, MOST_WINDOWS)[0]

        self._pass = cursor.rewound(), learnt.from_start(before)
        return Calibration(learnt.law, plan.window_seconds, learnt.fit)

    def read(self, first: int) -> StatisticBlock | None:
        if self._pass is None:
            return None
        cursor, scaling = self._pass
        if not scaling.remembers:
            cursor.jump(first)
        while (measured := cursor.next()) is not None:
            if (block := scaling.block(measured, first)) is not None:
                return block
        return None

    def close(self) -> None:
        self._pass = None  # its readers hold their files open
        for stream in self._streams:
            stream.close()

    def _tracks(self, origin: float | None) -> list[Track]:
        used = self._used
        start = used.start if not used.dated else 0.0 if origin is None else used.start - origin
        if origin is not None and start > MAX_WINDOWS / 2 * self._plan.window_seconds:
            raise InputError(_far_from(origin, start))
        return [
            Track(stream, self._plan, start + (stream.start - self._stated.start))
            for stream in self._streams
        ]

    def _quiet(self, origin: float | None) -> Span | None:
        """In seconds after time 0."""
        if self._recording.quiet is None:
            return None
        times = []
        for moment in self._recording.quiet:
            if isinstance(moment, datetime):
                if origin is None:
                    raise InputError(
                        f"quiet: is a date, but {self._recording.path} states none; give it in "
                        "seconds, or set `start` to the date of the first sample"
                    )
                moment = unix_time(moment, self._recording.time_zone) - origin
            times.append(moment)
        if times[0] >= times[1]:
            raise InputError(f"quiet: should rise, but is from {times[0]:g} to {times[1]:g} s")
        return times[0], times[1]

    def _whitened(self, track: Track, quiet: Span) -> Track:
        samples = Head(track, self._gauge).samples(*quiet, WHITENING_SAMPLES)
        return replace(track, plan=track.plan.whitened(samples, self._warn))

    def _warn_of_start(self, origin: float | None) -> None:
        start, given = self._start, self._recording.start is not None
        if origin is not None and not self._used.dated and not given:
            self._warn(
                "other recordings are dated and this one is not, so it is taken to start at "
                f"{utc(origin + start)}; set `start` to its date and time"
            )
        if start < -self._plan.window_seconds / 2:
            self._warn(f"the {-start:.6g} s before time 0 are not decided; `start` moves the file")
        elif start > _LATE_START_SECONDS and origin is not None and self._used.dated:
            self._warn(_far_from(origin, start))
        elif start > _UNIX_TIMES and origin is not None:
            self._warn(f"`start` is {duration(start)} after time 0; give a Unix time as a date")
        elif start > _LATE_START_SECONDS and not given:
            self._warn(f"the file starts {brief(start)} s after time 0; `start` moves it")

    def _warn_of_uneven_channels(self, tracks: list[Track]) -> None:
        starts = [track.start for track in tracks]
        ends = [t.start + (t.stream.metadata.length or math.inf) / t.plan.rate for t in tracks]
        if min(ends) - max(starts) < (1 - _SLIVER) * (max(ends) - min(starts)) < math.inf:
            self._warn(
                f"it reports only from {brief(max(starts))} to {brief(min(ends))} s, "
                "while all of its channels have samples"
            )

    def _quiet_windows(self, cursor: Cursor, since: float, until: float) -> tuple[Windows, Span]:
        seconds = self._plan.window_seconds
        first = math.ceil(min(max(since / seconds, -MAX_WINDOWS), MAX_WINDOWS) - 1e-3)
        end = math.floor(max(min(until / seconds, MAX_WINDOWS), -MAX_WINDOWS) + 1e-3)
        cursor.jump(first)
        noise, _ = _collect(cursor, first, end, MOST_WINDOWS)
        span = max(since, self._start), cursor.reach(until)
        named, share = f"quiet [{since:g}, {until:g}] s", (span[1] - span[0]) / (until - since)
        if share < _LEAST_OVERLAP:
            raise InputError(
                f"{named} lies {'mostly ' * (share > 0)}outside {self._recording.path}, which "
                f"covers {brief(self._start)} to {brief(cursor.reach(math.inf))} s"
                + ("" if self._origin is None else f" after time 0, {utc(self._origin)}")
                + ("; that is the start of another node's recording, whose date may be wrong")
                * (self._used.dated and self._start > _LATE_START_SECONDS)
            )
        if share < 1 - _SLIVER:
            self._warn(
                f"{named} is partly outside the file; using {brief(span[0])} to {brief(span[1])} s"
            )
        self._check_length(named, span, len(noise))
        return noise, span

    def _first_windows(self, cursor: Cursor) -> tuple[Windows, Span]:
        most = min(max(int(_SEARCH_SAMPLES / self._plan.length), _SEARCH_WINDOWS), MOST_WINDOWS)
        noise, end = _collect(cursor, -MAX_WINDOWS, MAX_WINDOWS, most)
        until = end * self._plan.window_seconds if len(noise) == most else math.inf
        span = self._start, cursor.reach(until)
        self._check_length(self._recording.path, span, len(noise))
        return noise, span

    def _check_length(self, named: str, span: Span, windows: int) -> None:
        """Tell a stretch that could never hold enough windows from one that is flat."""
        plan = self._plan
        settled = self._start + plan.blank / plan.rate
        needed = max(settled - span[0], 0) + (FEWEST_WINDOWS + 1) * plan.window_seconds
        if windows < FEWEST_WINDOWS and span[1] - span[0] < needed:
            raise InputError(
                f"{named} gives {max(span[1] - span[0], 0):.6g} s of samples; learning the noise "
                f"takes at least {needed:.6g} s, and many times that to do it well"
            )


def _far_from(origin: float, start: float) -> str:
    """A node sees only two dates, and so cannot tell which is wrong."""
    return (
        f"another node's recording sets time 0 to {utc(origin)}, {duration(start)} before this "
        "one starts; `start` corrects a wrong date"
    )


def _collect(cursor: Cursor, first: int, end: int, most: int) -> tuple[Windows, int]:
    """Up to `most` usable windows from `first` to before `end`, and the window after the last."""
    kept: list[Windows] = []
    reached = first
    while most > 0 and reached < end and (measured := cursor.next()) is not None:
        part = measured.between(first, end)
        present = np.flatnonzero(~np.isnan(part.energies))[:most]
        most -= len(present)
        reached = measured.end if most else part.first + int(present[-1]) + 1
        if len(present):
            kept.append(part.between(first, reached))
    return usable(kept), reached
