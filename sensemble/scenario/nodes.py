"""A scenario's nodes: listed, named by a topology file, or drawn at random."""

import os
import re
import stat
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import fields
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from sensemble.errors import InputError
from sensemble.randomness import generator
from sensemble.recording import InMemory, Recording
from sensemble.scenario.complaints import suggestion
from sensemble.scenario.formats import FORMATS
from sensemble.scenario.node_keys import NodeKeys
from sensemble.scenario.schema import RandomTable, ScenarioTable
from sensemble.scenario.values import is_visible
from sensemble.scenario.wildcards import has_wildcard, recording_files
from sensemble.settings import FUSION_NAME, MAX_NODES, Sensor
from sensemble.tables.dates import find_zone

_RECORDING_KEYS = [each.name for each in fields(Recording) if each.name in NodeKeys.model_fields]
_URL = re.compile(r"([a-z][a-z0-9+._-]+)://", re.IGNORECASE)
_PIPE = "to a named pipe, and name the pipe with `format` and `sample_rate`"
_REMOTE = {
    "seedlink": (
        "a SeedLink server",
        "save its records as miniSEED (slinktool -o FILE), or have a client such as ObsPy's "
        f"write the samples {_PIPE}",
    ),
    "fdsn": ("an FDSN service", "fetch miniSEED from it, as with ObsPy's get_waveforms"),
    "file": ("a URL", "give the path alone"),
} | dict.fromkeys(
    ("tcp", "udp", "rtp", "rtsp", "rtmp", "ws", "wss", "mqtt", "zmq", "rtl_tcp"),
    ("a network stream", f"have a client such as ffmpeg or nc write the samples {_PIPE}"),
)


def resolve_sensors(
    table: ScenarioTable, file_names: Sequence[str], folder: Path, recordings_here: bool
) -> tuple[Sensor, ...]:
    """A node's own keys win over `[defaults]`, which win over a random draw."""
    names = _names(table, file_names)
    drawn = _draw(table.random, len(names)) if table.random else [{} for _ in names]
    defaults = table.defaults.given()
    listed = {node.name: node.given() for node in table.node}
    sensors = []
    for name, draw in zip(names, drawn, strict=True):
        keys = draw | defaults | listed.get(name, {}) | {"name": name}
        try:
            sensors.append(sensor_from(keys, folder))
        except InputError as error:
            raise InputError(f"node {name!r}: {error}") from None
    for sensor in sensors if recordings_here else ():
        _check_present(sensor)
    _check_kinds(sensors)
    return tuple(sensors)


def located(text: str, folder: Path) -> Path:
    """A path from a scenario, relative to its folder, even if it was typed on Windows."""
    if "\0" in text:
        raise InputError(f"{text!r} cannot be a file name")
    path = folder / os.path.expanduser(text)  # noqa: PTH111 (pathlib raises for an unknown user)
    forward = folder / text.replace("\\", "/")
    likely = os.path.lexists(forward) or ("\\" in text and has_wildcard(text))
    return forward if likely and not os.path.lexists(path) else path


def _names(table: ScenarioTable, file_names: Sequence[str]) -> list[str]:
    listed = [node.name for node in table.node]
    for name, times in Counter(listed).items():
        if times > 1:
            raise InputError(f"node {name!r}: name: is a duplicate, used by {times} nodes")
    count = table.random.nodes if table.random else None
    if count and file_names and count != len(file_names):
        raise InputError(f"random.nodes: is {count}, but the links file has {len(file_names)}")
    names = list(file_names) or [f"n{rank}" for rank in range(count or 0)] or listed
    if not names:
        raise InputError("node: there are none; add a [[node]] table, or [random] with `nodes`")
    if len(names) > MAX_NODES:
        raise InputError(f"links: {len(names)} nodes are more than the limit of {MAX_NODES}")
    if FUSION_NAME in names:
        raise InputError(f"node {FUSION_NAME!r}: name: is reserved for the fusion center")
    for name in sorted(set(listed) - set(names)):
        where = "in the links file" if file_names else f"one of the random nodes n0 to {names[-1]}"
        raise InputError(f"node {name!r}: is not {where}{suggestion(name, names)}")
    return listed if len(listed) == len(names) else names


def _draw(random: RandomTable, count: int) -> list[dict[str, Any]]:
    """The paper's set-up: one signal amplitude, σ² ∝ U(0.5, 1.5), and Rayleigh h with E[h²] = 1."""
    spread = generator(random.seed, "noise variances").uniform(0.5, 1.5, count)
    snrs = 10 ** (random.snr_db / 10) / spread / np.mean(1 / spread)
    gains = np.sqrt(generator(random.seed, "gains").exponential(size=count))
    return [
        {"gain": gain, "snr_db": float(10 * np.log10(snr)), "drawn": random.amplitude**2 / snr}
        for gain, snr in zip(gains.tolist(), snrs.tolist(), strict=True)
    ]


def sensor_from(keys: Mapping[str, Any], folder: Path) -> Sensor:
    """The sensor that a node's keys describe, as `NodeTable.given` has them."""
    name = keys["name"]
    if len(name) > 64 or not is_visible(name):
        raise InputError("name: should be at most 64 characters of visible text")
    if "snr_db" not in keys:
        raise InputError("snr_db: is missing; set it on the node or under [defaults]")
    recording, variance = None, keys.get("noise_variance", keys.get("drawn", 1.0))
    if "recording" in keys:
        if "noise_variance" in keys:
            raise InputError("noise_variance: is for simulated sensors; a recording's is measured")
        recording, variance = _recording(keys, folder), None
    elif stray := [key for key in _RECORDING_KEYS if key in keys]:
        raise InputError(f"{stray[0]}: needs a `recording`")
    gain, noise = keys.get("gain", 1.0), keys.get("channel_noise", 0.1)
    position, address = keys.get("position"), keys.get("address")
    errors = keys.get("bit_error_rate", 0.0)
    return Sensor(name, gain, noise, keys["snr_db"], variance, recording, position, address, errors)


def keys_of(sensor: Sensor) -> dict[str, Any]:
    """The inverse of `sensor_from`, fit for JSON.

    A key that is unset is left out, so that a release which does not know it can read the rest.
    """
    keys = {each.name: getattr(sensor, each.name) for each in fields(Sensor)}
    keys["bit_error_rate"] = sensor.bit_error_rate or None
    if recording := sensor.recording:
        if recording.in_memory:
            raise InputError(
                f"node {sensor.name!r}: recording: {recording.path} is in memory, and cannot be "
                "deployed; save it as a file, and name that"
            )
        keys |= {key: getattr(recording, key) for key in _RECORDING_KEYS}
        keys["recording"] = recording.paths if recording.more_paths else recording.path
    return {key: _plain(value) for key, value in keys.items() if value is not None}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(part) for part in value]
    return value.isoformat() if isinstance(value, datetime) else value


def _recording(keys: Mapping[str, Any], folder: Path) -> Recording:
    options = {key: keys[key] for key in _RECORDING_KEYS if key in keys}
    if "format" in options and options["format"] not in FORMATS:
        raise InputError(f"format: {options['format']!r} is not one of {', '.join(FORMATS)}")
    find_zone(options.get("time_zone"))
    given = keys["recording"]
    if isinstance(given, InMemory):
        if options.get("live"):
            raise InputError(f"live: is for pipes, and the recording is {given}")
        return Recording(repr(given), in_memory=given, **options)
    paths = [_path(text, folder) for text in ([given] if isinstance(given, str) else given)]
    if any(path == "-" or _is_pipe(path) for path in paths):
        options["live"] = True
    if options.get("live") and len(paths) > 1:
        raise InputError("recording: a live sensor reads one pipe, not a list")
    return Recording(paths[0], more_paths=tuple(paths[1:]), **options)


def _path(text: str, folder: Path) -> str:
    path = located(text, folder)
    if (url := _URL.match(text)) and not os.path.lexists(path):
        what, remedy = _REMOTE.get(url[1].lower(), ("a URL", "download it, and name the file"))
        raise InputError(
            f"recording: {text} is {what}, and sensemble reads only files and pipes; {remedy}"
        )
    return text if text == "-" else str(path)


def _is_pipe(path: str) -> bool:
    try:
        return stat.S_ISFIFO(Path(path).stat().st_mode)
    except OSError:
        return False


def _check_present(sensor: Sensor) -> None:
    """A live sensor's pipe may exist only on the host that will run it."""
    if sensor.recording and not sensor.recording.live and not sensor.recording.in_memory:
        try:
            recording_files(sensor.recording)
        except InputError as error:
            raise InputError(f"node {sensor.name!r}: recording: {error}") from None


def _check_kinds(sensors: Sequence[Sensor]) -> None:
    kinds = {_kind(sensor): sensor.name for sensor in reversed(sensors)}
    if len(kinds) > 1:
        mix = " and ".join(f"{name!r} is {kind}" for kind, name in kinds.items())
        raise InputError(f"recording: all nodes must watch the same world, but {mix}")


def _kind(sensor: Sensor) -> str:
    if sensor.recording is None:
        return "simulated"
    return "live" if sensor.recording.live else "recorded"
