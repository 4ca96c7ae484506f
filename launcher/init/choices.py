"""Settings that suit the sensors that were found, written out with their reasons."""

import json
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sensemble.channel import cost_of_bits
from sensemble.detectors.base import DOUBT
from sensemble.errors import InputError
from sensemble.launcher.init.survey import Found
from sensemble.node.readers import open_stream
from sensemble.node.sensing.recorded import RecordedSource
from sensemble.recording import Recording, duration
from sensemble.settings import FUSION_NAME, Sensor, Settings

_GAIN, _CHANNEL_NOISE, _BITS = 1.0, 0.1, 2
_SNR_DB = 3.0
# A window needs enough samples for a steady energy, and a record enough windows to learn from.
_WINDOW_SAMPLES, _FEWEST_SAMPLES, _WINDOWS, _FEWEST_WINDOWS = 25, 4, 2_000, 300
# Local earthquakes stand out most in this band, and cross a local network in about this long.
_SEISMIC_BAND, _SEISMIC_SPREAD = (2.0, 15.0), 3.0
_MOST_TRIED = 8
_FASTEST_LEVELS = 10.0  # Hz; above it, an offset is more likely a converter's


class _Key(NamedTuple):
    name: str
    value: Any
    why: str
    on: bool = True


def scenario_text(
    sensors: Sequence[Found], given: dict[str, Any], folder: Path, say: Callable[[str], None]
) -> str:
    seismic = all(sensor.metadata.seismic for sensor in sensors)
    if not seismic and all(_holds_levels(sensor, given) for sensor in sensors[:_MOST_TRIED]):
        window = float(f"{1 / min(sensor.rate for sensor in sensors):.9g}")
        detector, reason = "level", "the samples look like levels, not a waveform"
    else:
        window = _window_seconds(sensors, seismic)
        detector, reason = _detector(sensors, given, window, seismic)
    names = _names(sensors)
    shown = ", ".join(names[:12]) + ", ..." * (len(names) > 12)
    say(f"{len(names)} sensor{'s' * (len(names) > 1)}: {shown}")
    say(f'detector = "{detector}" in windows of {window:g} s, because {reason}')
    network = _network_keys(sensors, detector, window, seismic)
    lines = ["# Written by `sensemble init`. Run it with: sensemble run THIS_FILE --out results"]
    lines += [*map(_line, network), "", "[defaults]"]
    lines += map(_line, _node_keys(sensors, detector, window, seismic))
    lines += (f"{key} = {_toml(value)}" for key, value in given.items())
    for name, sensor in zip(names, sensors, strict=True):
        paths = [_relative(path, folder) for path in sensor.paths]
        recording = (
            _toml(paths[0])
            if len(paths) == 1
            else "[\n" + "".join(f"  {_toml(p)},\n" for p in paths) + "]"
        )
        lines += ["", f"[[node]]  # {sensor.rate:,.9g} Hz, {duration(sensor.seconds)}"]
        lines += [f"name = {_toml(name)}", f"recording = {recording}"]
        lines += [] if sensor.channel is None else [f"channel = {_toml(sensor.channel)}"]
    return "\n".join(lines) + "\n"


def _network_keys(
    sensors: Sequence[Found], detector: str, window: float, seismic: bool
) -> Iterator[_Key]:
    count = len(sensors)
    windows = max(sensor.seconds for sensor in sensors) / window
    # A measured law knows no rate below one in its windows, and each sensor multiplies that.
    events = 0.1 if detector == "energy" or count > 2 else 0.5 if count == 2 else 5
    target = min(_rounded((1.0 if seismic and count > 1 else events) / windows), 0.05)
    hourly = float(f"{target * 3_600 / window:.2g}")
    cost = cost_of_bits(_BITS, _GAIN, _CHANNEL_NOISE)
    yield _Key(
        "detector", detector, '"onset" finds arrivals, "energy" loud stretches, "level" high values'
    )
    yield _Key(
        "window_seconds", window, "one decision for each; about as long as the briefest signal"
    )
    yield _Key(
        "false_alarm",
        max(target, 1e-12),
        f"per window: {hourly:,.10g} chance events an hour, {target * windows:.2g} in these files",
    )
    if count > 1:
        spread = max(_SEISMIC_SPREAD, 2 * window) if seismic else 2 * window
        yield _Key(
            "spread_seconds",
            spread,
            "the longest that a signal takes to reach every sensor",
            seismic,
        )
        yield _Key(
            "min_sensors",
            3 if count > 4 else 2,
            "fewer than this never raise an alarm",
            seismic and count > 2,
        )
    yield _Key(
        "power_budget", round(count * cost, 9), f"{cost:g} for each node buys it two bits a window"
    )
    yield _Key("solver", "consensus", "the nodes share the budget by gossip, with no leader")


def _node_keys(
    sensors: Sequence[Found], detector: str, window: float, seismic: bool
) -> Iterator[_Key]:
    yield _Key("snr_db", _SNR_DB, "the weakest signal of interest, over the noise")
    rate = min(sensor.rate for sensor in sensors)
    if detector != "level":
        band = (rate / 50, rate / 5)
        band = _SEISMIC_BAND if seismic and rate >= 2.5 * _SEISMIC_BAND[1] else band
        yield _Key(
            "band",
            [_rounded(band[0]), round(band[1], 9)],
            "in Hz: where your signals are, and little else",
            seismic,
        )
    if detector == "onset":
        yield _Key(
            "track_seconds", round(20 * window, 9), "each window is set against this much before it"
        )
    else:
        seconds = _rounded(min(sensor.seconds for sensor in sensors) / 4)
        yield _Key("quiet", [0, seconds], "a stretch with no signal, if you know one", on=False)


def _holds_levels(sensor: Found, given: dict[str, Any]) -> bool:
    """A waveform swings both ways about zero. A slow log that does not is a level."""
    if sensor.metadata.levels or sensor.is_complex or sensor.rate > _FASTEST_LEVELS:
        return sensor.metadata.levels
    recording = Recording(str(sensor.paths[0]), channel=sensor.channel, **given)
    with closing(open_stream(recording, lambda _: None)) as stream:
        samples = np.concatenate([chunk.samples for chunk in islice(stream.chunks(), 16)])
    if not len(samples := samples[np.isfinite(samples)]):
        return False
    low, middle, high = np.quantile(samples, (0.001, 0.5, 0.999))
    return bool(low * high >= 0 or high - middle > 3 * (middle - low))


def _window_seconds(sensors: Sequence[Found], seismic: bool) -> float:
    rate, seconds = min(s.rate for s in sensors), min(s.seconds for s in sensors)
    longest = 0.02 if rate >= 4_000 else 1.0
    window = max(_WINDOW_SAMPLES / rate, 0.0 if seismic else min(seconds / _WINDOWS, longest))
    return _rounded(max(min(window, seconds / _FEWEST_WINDOWS), _FEWEST_SAMPLES / rate))


def _detector(
    sensors: Sequence[Found], given: dict[str, Any], window: float, seismic: bool
) -> tuple[str, str]:
    if seismic:
        return "onset", "seismic noise is never steady"
    for found in sensors[:_MOST_TRIED]:
        warnings: list[str] = []
        recording = Recording(str(found.paths[0]), channel=found.channel, **given)
        sensor = Sensor(found.name, _GAIN, _CHANNEL_NOISE, _SNR_DB, recording=recording)
        # At a lax target, brief signals do not pass for a failure of the fit.
        with closing(
            RecordedSource(sensor, Settings(1.0, 0.01, None, window), warnings.append)
        ) as source:
            source.calibrate(source.open())
        if any(text.startswith(DOUBT) or "track_seconds" in text for text in warnings):
            return "onset", f"the noise of {found.paths[0]} is not steady"
    return "energy", "the noise is steady"


def _names(sensors: Sequence[Found]) -> list[str]:
    names: list[str] = []
    for sensor in sensors:
        name = stem = "".join(c for c in sensor.name if c.isprintable()).strip()[:56] or "sensor"
        while name in (FUSION_NAME, *names):
            name = f"{stem}-{len(names) + 1}" if name == stem else name + "+"
        names.append(name)
    return names


def _rounded(value: float) -> float:
    """To the nearest of 1, 2, 2.5 and 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    best = min((1, 2, 2.5, 5, 10), key=lambda step: abs(math.log(step * power / value)))
    return float(f"{best * power:.3g}")


def _relative(path: Path, folder: Path) -> str:
    """Relative where they could move together."""
    relative = os.path.relpath(path.parent.resolve() / path.name, folder.resolve())
    text = str(path.absolute()) if relative.startswith(f"..{os.sep}..") else relative
    return f"./{text}" if text.startswith("~") or text == "-" else text


def _toml(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if re.search("[\ud800-\udfff]", text):
        raise InputError(f"{value!r}: its name is not valid Unicode; rename it")
    return text


def _line(key: _Key) -> str:
    return f"{'# ' * (not key.on) + key.name + ' = ' + _toml(key.value):<26} # {key.why}"
