"""A recording that is to travel: the files that make it up, and whether it can be read."""

import contextlib
import json
from pathlib import Path

from sensemble.errors import InputError
from sensemble.scenario.loading import Scenario
from sensemble.tables.text import read_text

_META = ".sigmf-meta"
_MAX_META_BYTES = 64 * 2**20


def try_recordings(scenario: Scenario) -> None:
    """A node that failed on its host, or in its container, would leave the others waiting."""
    for sensor in scenario.sensors:
        if sensor.recording and not sensor.recording.live:
            from sensemble.node.sensing.recorded import (
                RecordedSource,  # loads the readers and filters
            )

            source = RecordedSource(sensor, scenario.settings, lambda warning: None)
            try:
                with contextlib.closing(source):
                    source.open()
            except InputError as error:
                raise InputError(f"{scenario.source}: node {sensor.name!r}: {error}") from None


def files_of(path: Path) -> list[Path]:
    """The file itself, then any that its reader looks for beside it.

    Their names are kept, because a name can state the format and the sample rate.
    """
    beside = [path.with_suffix(_META), path.with_name(path.name + _META)]
    for meta in [each for each in beside if each.is_file()]:
        beside.append(_dataset(meta))
    if path.suffix.upper() == ".QHD":  # Seismic Handler keeps the samples apart from the header
        beside.append(path.with_suffix(".QBN"))
    return list(dict.fromkeys([path, *(each for each in beside if each.is_file())]))


def _dataset(meta: Path) -> Path:
    try:
        name = json.loads(read_text(meta, limit=_MAX_META_BYTES))["global"].get("core:dataset")
        return meta.with_name(name or f"{meta.stem}.sigmf-data")
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{meta}: is not SigMF metadata ({error})") from None
