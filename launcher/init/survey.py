"""Which sensors a user's files are: one for each station, folder, file or channel."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from sensemble.errors import InputError
from sensemble.node.readers import FORMATS, open_stream
from sensemble.node.readers.stream import Metadata, Stream
from sensemble.recording import Recording
from sensemble.settings import MAX_NODES

MAX_FILES = 20_000
# A file in a folder with fewer samples than this is a catalogue or a note, not a recording.
_FEWEST_SAMPLES = 100
# Where a file does not state its length, no more than this is read to find it.
_MOST_COUNTED = 1 << 22
_TEXT = {"csv", "tsv"}
_SAMPLES = {*FORMATS, "miniseed", "sigmf-meta", "sigmf-data", "iq", "raw", "bin"}
_NEVER_SAMPLES = {"toml", "md", "json", "html", "pdf", "png", "jpg", "svg", "xml", "py", "yml"}
_OUR_OWN = ("summary.json", "clock.json")


@dataclass(frozen=True)
class Found:
    """One sensor."""

    name: str
    paths: tuple[Path, ...]
    channel: int | str | None
    rate: float
    is_complex: bool
    start: float | None  # a Unix time
    seconds: float  # at least
    metadata: Metadata


def looks_like_samples(path: Path) -> bool:
    return path.suffix.lower()[1:] in _SAMPLES


def survey(paths: Sequence[Path], given: dict[str, Any], say: Callable[[str], None]) -> list[Found]:
    """A file that is named must be a recording. Those in a folder may be anything."""
    files = [_opened(path, given) for path in paths if not path.is_dir()]
    for folder in filter(Path.is_dir, paths):
        files += _in_folder(folder, given, say)
    seismic = [file for file in files if file.metadata.seismic]
    others = [file for file in files if not file.metadata.seismic]
    sensors = [*_stations(seismic, given), *_recorders(others, say)]
    if len(sensors) > MAX_NODES:
        raise InputError(f"{len(sensors):,} sensors are more than the limit of {MAX_NODES:,}")
    return sensors


def _in_folder(folder: Path, given: dict[str, Any], say: Callable[[str], None]) -> list[Found]:
    by_format: dict[str, list[Found]] = defaultdict(list)
    refused: dict[Path, InputError] = {}
    for count, path in enumerate(_candidates(folder)):
        if count == MAX_FILES:
            raise InputError(f"{folder}: holds over {MAX_FILES:,} files; name the ones to use")
        try:
            file = _opened(path, given)
        except InputError as error:
            refused[path] = error
            continue
        if file.seconds * file.rate >= _FEWEST_SAMPLES:
            by_format["seismic" if file.metadata.seismic else file.metadata.format].append(file)
        else:
            refused[path] = InputError(f"{path}: has too few samples to be a recording")
    if not by_format:
        for path in refused:
            if looks_like_samples(path) and (
                path.suffix[1:].lower() not in _TEXT or _is_long(path)
            ):
                raise refused[path]
        return []
    # Copies in another format would be the same sensors twice.
    chosen = max(by_format.values(), key=lambda files: (len(files), files[0].start is not None))
    for reason in list(refused.values())[:8]:
        say(f"left out {reason}")
    if len(refused) > 8:
        say(f"left out {len(refused) - 8:,} more files that cannot be read")
    for name, files in by_format.items():
        if files is not chosen:
            example = files[0].paths[0]
            say(f"left out {len(files):,} {name} files, such as {example}; to use them, name them")
    return chosen


def _is_long(path: Path) -> bool:
    """Too long for a table of nodes or links, which a folder for a simulation may hold."""
    return path.stat().st_size > 20_000


def _candidates(folder: Path) -> Iterator[Path]:
    if any((folder / name).exists() for name in _OUR_OWN):
        return
    for path in sorted(folder.iterdir(), key=lambda each: _natural(each.name)):
        if path.name.startswith((".", "__")):
            continue
        if path.is_dir():
            yield from () if path.is_symlink() else _candidates(path)
        elif path.is_file() and path.suffix.lower()[1:] not in _NEVER_SAMPLES:
            described = (path.with_suffix(".sigmf-meta"), path.with_name(path.name + ".sigmf-meta"))
            if not any(meta != path and meta.exists() for meta in described):
                yield path


def _natural(name: str) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _opened(path: Path, given: dict[str, Any], channel: int | str = 0) -> Found:
    if path.is_fifo():
        raise InputError(f"{path}: is a pipe; `init` takes files, so record a minute of it first")
    with closing(
        open_stream(Recording(str(path), channel=channel, **given), lambda _: None)
    ) as stream:
        start = stream.start if stream.absolute else None
        seconds = _samples(stream) / stream.sample_rate
    name = path.stem
    return Found(
        name, (path,), None, stream.sample_rate, stream.is_complex, start, seconds, stream.metadata
    )


def _samples(stream: Stream) -> int:
    if stream.metadata.length is not None:
        return stream.metadata.length
    count = 0
    for chunk in stream.chunks():
        if (count := count + len(chunk.samples)) >= _MOST_COUNTED:
            break
    return count


def _stations(files: Sequence[Found], given: dict[str, Any]) -> Iterator[Found]:
    """The components of a station's fastest seismometer are one sensor."""
    stations: dict[str, dict[str, list[Found]]] = defaultdict(lambda: defaultdict(list))
    for file in files:
        for number, channel in enumerate(file.metadata.channels):
            each = _opened(file.paths[0], given, number) if number else file
            stations[".".join(channel.split(".")[:2])][channel].append(each)
    for station, channels in sorted(stations.items()):
        best = max(channels, key=lambda c: (c[-2:-1] == "H", channels[c][0].rate, c.endswith("Z")))
        parts = {c: found for c, found in channels.items() if c[:-1] == best[:-1]}
        paths = tuple(dict.fromkeys(each.paths[0] for found in parts.values() for each in found))
        alone = all(len(each.metadata.channels) == 1 for each in parts[best]) and len(parts) == 1
        joined = _joined(parts[best], station.rpartition(".")[2] or parts[best][0].name)
        wanted = None if alone else best if len(parts) == 1 else best[:-1] + "?"
        yield replace(joined, paths=paths, channel=wanted)


def _recorders(files: Sequence[Found], say: Callable[[str], None]) -> list[Found]:
    """Dated files of one folder that follow each other are one sensor."""
    folders: dict[Path, list[Found]] = defaultdict(list)
    for file in files:
        folders[file.paths[0].absolute().parent].append(file)
    sensors = []
    for folder, found in folders.items():
        if len(found) > 1 and _in_sequence(found):
            sensors.append(_joined(found, folder.name))
        else:
            sensors += (
                [replace(found[0], name=folder.name)] if len(found) == 1 < len(folders) else found
            )
    if len(sensors) == 1 and len(channels := sensors[0].metadata.channels) > 1:
        say(f"each of the {len(channels)} channels is taken to be a sensor")
        only = sensors[0]
        names = [f"{only.name}-{c}" if c.isdigit() or not c else c for c in channels]
        return [replace(only, name=name, channel=number) for number, name in enumerate(names)]
    if several := [sensor for sensor in sensors if len(sensor.metadata.channels) > 1]:
        say(f"{several[0].paths[0]} has several channels; each sensor reads its first")
    return [replace(sensor, channel=0) if sensor in several else sensor for sensor in sensors]


def _in_sequence(files: Sequence[Found]) -> bool:
    if any(file.start is None or file.rate != files[0].rate for file in files):
        return False
    ordered = sorted((file.start or 0.0, file.seconds) for file in files)
    return all(later >= start + 0.9 * seconds for (start, seconds), (later, _) in pairwise(ordered))


def _joined(files: Sequence[Found], name: str) -> Found:
    paths, seconds = tuple(file.paths[0] for file in files), sum(file.seconds for file in files)
    return replace(
        min(files, key=lambda file: file.start or 0), name=name, paths=paths, seconds=seconds
    )
