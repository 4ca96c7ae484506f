"""A recording that is to travel: the files that make it up, and whether it can be read."""

import contextlib
import json
import os
from dataclasses import dataclass
from pathlib import Path

from sensemble.errors import InputError
from sensemble.launcher.runtime.readings import Readings
from sensemble.protocol.machine import Note
from sensemble.recording import Recording
from sensemble.scenario.formats import SEISMIC_FORMATS
from sensemble.scenario.loading import Scenario
from sensemble.scenario.wildcards import recording_files
from sensemble.tables.text import open_binary, read_text

_META = ".sigmf-meta"
_MAX_META_BYTES = 64 * 2**20
# By the length of a .wfdisc row, the column where its folder begins: CSS 3.0, and NNSA KB Core.
_WFDISC_FOLDER = {283: 148, 287: 149}


@dataclass(frozen=True)
class Packed:
    """A recording's files, by their names within one folder."""

    files: dict[str, Path]
    names: list[str]  # those that `recording` lists; a reader finds the rest beside them

    def under(self, folder: str) -> str | list[str]:
        """The value of `recording`, once the files are in this folder."""
        paths = [f"{folder}/{name}" for name in self.names]
        return paths if len(paths) > 1 else paths[0]


def packed(recording: Recording) -> Packed:
    """Names and subfolders are kept: they can state the format, the rate and the start."""
    if recording.in_memory:
        raise InputError(
            f"recording: {recording.path} is in memory, and cannot be deployed; "
            "save it as a file, and name that"
        )
    named = recording_files(recording)
    plain = {file: Path(os.path.normpath(file)) for each in named for file in files_of(each)}
    root = os.path.commonpath([path.parent for path in plain.values()])
    names = {file: path.relative_to(root).as_posix() for file, path in plain.items()}
    return Packed({name: file for file, name in names.items()}, [names[file] for file in named])


def needs_obspy(recording: Recording) -> bool:
    from sensemble.node.readers.miniseed import is_miniseed
    from sensemble.node.readers.recognise import HEAD_BYTES, recognise
    from sensemble.node.readers.traces import unpacked

    for path in recording_files(recording):
        with open_binary(path) as file:
            name = recording.format or recognise(path, file.read(HEAD_BYTES))
        with unpacked(path) as file:
            if name in (None, *SEISMIC_FORMATS) and not is_miniseed(file.read(64)):
                return True
    return False


def try_recordings(scenario: Scenario) -> list[Note]:
    """A node that failed on its host, or in its container, would leave the others waiting.

    The notes say how the recordings will be read. No deployed process can compare them all.
    """
    stored = [s for s in scenario.sensors if s.recording and not s.recording.live]
    readings, notes = Readings(len(stored)), []
    for sensor in stored:
        from sensemble.node.sensing.recorded import RecordedSource  # loads the readers

        source = RecordedSource(sensor, scenario.settings, lambda warning: None)
        try:
            with contextlib.closing(source):
                source.open()
        except InputError as error:
            raise InputError(f"{scenario.source}: node {sensor.name!r}: {error}") from None
        notes += readings.add(Note("", node=sensor.name, reading=source.reading))
    return notes


def files_of(path: Path) -> list[Path]:
    """The file itself, then any that its reader looks for beside it."""
    beside = [path.with_suffix(_META), path.with_name(path.name + _META)]
    for meta in [each for each in beside if each.is_file()]:
        beside.append(_dataset(meta))
    if path.suffix.upper() == ".QHD":  # Seismic Handler keeps the samples apart from the header
        beside.append(path.with_suffix(".QBN"))
    beside += _css_data(path)
    return list(dict.fromkeys([path, *(each for each in beside if each.is_file())]))


def _dataset(meta: Path) -> Path:
    text = read_text(meta, limit=_MAX_META_BYTES)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{meta}: is not SigMF metadata ({error})") from None
    about = document.get("global") if isinstance(document, dict) else None
    if not isinstance(about, dict):
        raise InputError(f'{meta}: is not SigMF metadata (it has no "global" object)')
    return meta.parent / str(about.get("core:dataset") or f"{meta.stem}.sigmf-data")


def _css_data(path: Path) -> list[Path]:
    """The files that the rows of a CSS table name. The table itself may have any name."""
    found = []
    with open_binary(path) as file:
        while at := _WFDISC_FOLDER.get(len(row := file.readline(512).rstrip(b"\r\n"))):
            folder, name = (os.fsdecode(x.strip()) for x in (row[at:][:64], row[at + 65 :][:32]))
            here = [
                data
                for data in (path.parent / folder / name, path.parent / folder / f"{name}.gz")
                if os.path.isfile(data)  # noqa: PTH113 (pathlib raises for an impossible name)
            ]
            if here and folder.startswith("/"):
                raise InputError(
                    f"{path}: it names its samples by the absolute folder {folder}, so they "
                    "cannot travel with it; make that relative, or convert it to miniSEED"
                )
            found += here[:1]
    return found
