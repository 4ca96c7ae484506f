"""A scenario: loaded from TOML or built from keywords, and checked as a whole."""

import math
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from sensemble import registry
from sensemble.detectors.base import detector_of
from sensemble.errors import InputError
from sensemble.scenario.complaints import complaints
from sensemble.scenario.links import links_table, read_layout, resolve_links
from sensemble.scenario.nodes import resolve_sensors
from sensemble.scenario.schema import ScenarioTable
from sensemble.schemes.base import scheme_of
from sensemble.settings import MAX_HELD_WINDOWS, Sensor, Settings
from sensemble.tables.text import read_text

MAX_SCENARIO_BYTES = 4 * 2**20
DEFAULT_WINDOWS = 20_000
BUILT_IN = Path(__file__).with_name("built_in.toml")


@dataclass(frozen=True)
class Scenario:
    """A checked network. `links` holds pairs of indices into `sensors`."""

    source: str
    settings: Settings
    sensors: tuple[Sensor, ...] = field(repr=False)
    links: tuple[tuple[int, int], ...] = field(repr=False)
    seed: int
    windows: int | None  # None: to the end of the recordings
    fusion_address: str | None
    warnings: tuple[str, ...]  # what had to be assumed in reading its files
    _keys: Mapping[str, Any] = field(repr=False, compare=False)
    _folder: Path = field(repr=False, compare=False)

    @property
    def recorded(self) -> bool:
        """Whether the sensors read recordings or pipes, and are not simulated."""
        return self.sensors[0].recording is not None

    def replace(self, **keys: Any) -> "Scenario":
        """This scenario with some top-level keys changed. None removes a key."""
        return _checked({**self._keys, **keys}, self.source, self._folder, [])


def load_scenario(path: str | os.PathLike[str] | None = None) -> Scenario:
    """Read a scenario file; without a path, the built-in ten-node network."""
    return read_scenario(path, recordings_here=True)


def read_scenario(path: str | os.PathLike[str] | None, recordings_here: bool) -> Scenario:
    """A scenario for a LAN may name recordings that exist only on their nodes' hosts."""
    file = BUILT_IN if path is None else Path(path)
    warnings: list[str] = []
    try:
        keys = tomllib.loads(read_text(file, limit=MAX_SCENARIO_BYTES, warn=warnings.append))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{file}: not valid TOML: {error}") from None
    source = "built-in" if path is None else str(file)
    return _checked(keys, source, file.absolute().parent, warnings, recordings_here)


def build_scenario(**keys: Any) -> Scenario:
    """Build a scenario from the keys of a scenario file; tables are dictionaries."""
    return _checked(keys, "scenario", Path.cwd(), [])


def _checked(
    keys: Mapping[str, Any],
    source: str,
    folder: Path,
    warnings: list[str],
    recordings_here: bool = True,
) -> Scenario:
    keys = _copied({key: value for key, value in keys.items() if value is not None})
    try:
        table = ScenarioTable.model_validate({**keys, "links": links_table(keys.get("links"))})
        layout = read_layout(table.links, folder, warnings.append)
        sensors = resolve_sensors(table, layout.names, folder, recordings_here)
        sensors, links = resolve_links(table, layout, sensors)
        settings = _settings(table, sensors)
    except ValidationError as error:
        lines = complaints(error, keys)
        raise InputError("\n".join(f"{source}: {line}" for line in lines)) from None
    except InputError as error:
        raise InputError("\n".join([f"{source}: {error}", *warnings])) from None
    windows = table.windows
    if windows is None and not sensors[0].recording:
        windows = DEFAULT_WINDOWS
    address = table.fusion.address if table.fusion else None
    return Scenario(
        source,
        settings,
        sensors,
        links,
        table.seed,
        windows,
        address,
        tuple(warnings),
        keys,
        folder,
    )


def _copied(value: Any) -> Any:
    """Tables and lists are copied, but not the arrays, traces and functions in them."""
    if isinstance(value, Mapping):
        return {key: _copied(each) for key, each in value.items()}
    return [_copied(each) for each in value] if isinstance(value, list) else value


def _settings(table: ScenarioTable, sensors: tuple[Sensor, ...]) -> Settings:
    _check_window(table, sensors[0])
    settings = table.settings()
    _check_network(settings, sensors)
    detector_of(settings).check(settings, sensors)
    scheme_of(settings).check(settings, sensors)
    registry.find("solver", settings.solver).check(settings)
    return settings


def _check_window(table: ScenarioTable, sensor: Sensor) -> None:
    if not sensor.recording and table.window_samples is None:
        raise InputError("window_samples: is missing; simulated sensors need it")
    if sensor.recording and (table.window_samples is None) == (table.window_seconds is None):
        raise InputError("window_seconds: recordings need either it or window_samples, not both")
    if table.template and table.window_samples not in (None, len(table.template)):
        raise InputError(
            f"template: has {len(table.template)} values, "
            f"but window_samples is {table.window_samples}"
        )
    if table.template and not any(table.template):
        raise InputError("template: is all zeros, so there is no signal to look for")


def _check_network(settings: Settings, sensors: tuple[Sensor, ...]) -> None:
    recording = sensors[0].recording
    if (settings.min_sensors or 1) > len(sensors):
        raise InputError(f"min_sensors: is {settings.min_sensors}, of only {len(sensors)} nodes")
    if settings.spread_seconds and recording is None:
        raise InputError(
            "spread_seconds: is for recordings and live sensors; a simulated signal reaches "
            "every sensor in the same window"
        )
    if settings.spread_seconds > MAX_HELD_WINDOWS * (settings.window_seconds or math.inf):
        raise InputError(
            f"spread_seconds: is over {MAX_HELD_WINDOWS:,} windows; use a longer window_seconds"
        )
    if settings.lasting and not (recording and recording.live):
        raise InputError(
            "lasting: is for live sensors; give every node a pipe as its `recording`, with "
            "live = true if the pipe does not exist here yet"
        )
