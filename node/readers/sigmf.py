"""SigMF recordings: a pair of files, or an uncompressed archive of one pair.

The metadata is read as plain JSON because the reference library maps the whole dataset into
memory. The tests check this reader against files which that library writes.
"""

import json
import re
import tarfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sensemble.errors import InputError
from sensemble.node.readers.joining import named_strays, strays, tuned_to_band
from sensemble.node.readers.options import (
    named_start,
    pick_channels,
    rate_source,
    settle_rate,
    unix_of,
)
from sensemble.node.readers.packed import Extent, PackedFile, Packing, packing_of, whole_frames
from sensemble.node.readers.raw import likelier_format, probe
from sensemble.node.readers.stream import Metadata
from sensemble.recording import Recording
from sensemble.scenario.formats import RAW_FORMATS
from sensemble.tables.dates import read_date
from sensemble.tables.text import Warn, read_text, unreadable

MAX_META_BYTES = 64 << 20
_META, _DATA = ".sigmf-meta", ".sigmf-data"


@dataclass(frozen=True)
class _Fields:
    """One object of the metadata. Each value is checked as it is taken."""

    path: Path
    values: Any

    def invalid(self, problem: str) -> InputError:
        return InputError(f"{self.path}: the SigMF metadata is not valid: {problem}")

    def get(self, key: str, kind: Any, called: str) -> Any:
        if not isinstance(self.values, dict):
            raise self.invalid(f"{str(self.values)[:40]} should be an object")
        if not isinstance(value := self.values.get(key), kind | None):
            raise self.invalid(f"{key} is {str(value)[:40]!r}, not {called}")
        return value

    def text(self, key: str) -> str:
        return str(self.get(f"core:{key}", str, "text") or "")

    def number(self, key: str) -> float | None:
        value: float | None = self.get(f"core:{key}", int | float, "a number")
        if value is not None and not abs(value) < 2**64:
            raise self.invalid(f"core:{key} is {value}")
        return value

    def count(self, key: str, least: int = 0) -> int:
        value = self.number(key)
        if value is not None and (value != int(value) or value < least):
            raise self.invalid(f"core:{key} is {value!r}, not a whole number from {least} up")
        return least if value is None else int(value)

    def part(self, key: str) -> "_Fields":
        return _Fields(self.path, self.get(key, dict, "an object") or {})


_Capture = tuple[_Fields, Extent, float | None]  # with its Unix time


@dataclass(frozen=True)
class _Dataset:
    path: Path
    offset: int
    size: int


def _parsed(path: Path, text: str) -> _Fields:
    try:
        return _Fields(path, json.loads(text))
    except (ValueError, RecursionError) as error:
        raise _Fields(path, None).invalid(str(error)) from None


def _pair(path: Path) -> tuple[_Fields, _Dataset]:
    base = path.with_suffix("") if path.suffix.lower() in (_META, _DATA) else path
    meta_path = path if path.suffix.lower() == _META else base.with_name(base.name + _META)
    if not meta_path.exists():  # A dataset in another format keeps its own extension.
        meta_path = path.with_suffix(_META)
    meta = _parsed(path, read_text(meta_path, limit=MAX_META_BYTES))
    if meta.part("collection").values:
        raise InputError(f"{path}: this is a SigMF collection; name one of its {_META} files")
    name = meta.part("global").text("dataset") or meta_path.stem + _DATA
    if Path(name).name != name or "\0" in name:
        raise meta.invalid(f"core:dataset is {name!r}, not the name of a file beside it")
    data = path.with_name(name)
    try:
        return meta, _Dataset(data, 0, data.stat().st_size)
    except OSError as error:
        if meta.part("global").values.get("core:metadata_only"):
            raise InputError(f"{path}: this is metadata only; put {name} beside it") from None
        raise unreadable(data, error) from error


def _archive(path: Path) -> tuple[_Fields, _Dataset]:
    try:
        with tarfile.open(path, "r:") as tar:
            members = {member.name: member for member in tar if member.isfile()}
            names = [n for n in members if n.endswith(_META) and not Path(n).name.startswith("._")]
            data = members.get(names[0].removesuffix(_META) + _DATA) if len(names) == 1 else None
            if not data or data.issparse() or not (file := tar.extractfile(names[0])):
                raise tarfile.TarError(f"it holds {len(names)} recordings, not one plain pair")
            text = file.read(MAX_META_BYTES).decode("utf-8-sig", "replace")
    except tarfile.TarError as error:
        raise InputError(
            f"{path}: the archive cannot be read in place ({error}); unpack it and name a {_META}"
        ) from error
    return _parsed(path, text), _Dataset(path, data.offset_data, data.size)


def open_sigmf(recording: Recording, warn: Warn) -> PackedFile:
    path = Path(recording.path)
    meta, dataset = _archive(path) if path.suffix.lower() == ".sigmf" else _pair(path)
    fields = meta.part("global")
    if not (datatype := fields.text("datatype")):
        raise InputError(f"{path}: the SigMF metadata lacks 'core:datatype'")
    channels = fields.count("num_channels", 1)
    if channels > dataset.size + 1:
        raise fields.invalid(f"core:num_channels is {channels:,}")
    picked = pick_channels(recording, channels, warn, is_complex=datatype.startswith("c"))
    try:
        packing = packing_of(datatype, channels, picked)
    except InputError as error:
        raise fields.invalid(str(error)) from None
    rate = settle_rate(recording, fields.number("sample_rate"))
    captures, starts = _captures(meta)
    dataset = replace(dataset, size=dataset.size - fields.count("trailing_bytes"))
    extents = _extents(dataset, packing, captures, starts, warn)
    times = [_time(capture, recording, warn) for capture in captures]
    sound = _without_strays(list(zip(captures, extents, times, strict=True)), rate, warn)
    extents, start = _place(sound, rate, warn)
    start_from = "the name" if start is None else "core:datetime"
    start = named_start(recording, warn) if start is None else start
    longest = max(extents, key=lambda extent: extent.frames)
    if likely := likelier_format(probe(dataset.path, longest, packing), datatype):
        warn(
            f"{path}: the samples do not look like {datatype}; "
            f'core:datatype may be "{RAW_FORMATS[likely]}"'
        )
    tunings = [capture.number("frequency") for capture, _, _ in sound]
    centre, kept = _tuning(recording, tunings, rate, warn)
    known = Metadata(
        f"SigMF {datatype}",
        "" if recording.format else "the metadata",
        rate_source(recording, "the metadata"),
        "" if start is None else start_from,
        centre,
        tuple(map(str, range(channels))),
    )
    chosen = tuple(extent for extent, keep in zip(extents, kept, strict=True) if keep)
    return PackedFile(dataset.path, packing, chosen, rate, start or 0.0, start is not None, known)


def _captures(meta: _Fields) -> tuple[list[_Fields], list[int]]:
    """In order and from the first sample on, each with its place in the dataset."""
    captures = [_Fields(meta.path, each) for each in meta.get("captures", list, "a list") or [{}]]
    captures.sort(key=lambda capture: capture.count("sample_start"))
    starts = [capture.count("sample_start") for capture in captures]
    if starts[0] >= (base := meta.part("global").count("offset")):
        starts = [start - base for start in starts]
    if starts[0] > 0:
        return [_Fields(meta.path, {}), *captures], [0, *starts]
    return captures, starts


def _extents(
    dataset: _Dataset,
    packing: Packing,
    captures: list[_Fields],
    starts: list[int],
    warn: Warn,
) -> list[Extent]:
    extents, offset, end = [], dataset.offset, dataset.offset + dataset.size
    for i, capture in enumerate(captures):
        offset += capture.count("header_bytes")
        claimed = (starts[i + 1] - starts[i]) * packing.frame_bytes if i + 1 < len(starts) else end
        frames = whole_frames(dataset.path, min(claimed, end - offset), packing.frame_bytes, warn)
        extents.append(Extent(min(offset, max(end, 0)), frames, starts[i]))
        offset += claimed
    if len(extents) > 1 and not extents[-1].frames:
        warn(f"{dataset.path}: the data ends before the last capture; what is there is read")
    return extents


def _time(capture: _Fields, recording: Recording, warn: Warn) -> float | None:
    if not (text := capture.text("datetime")):
        return None
    try:
        # The Z that SigMF asks for is often appended to Python's own zone.
        stamp = read_date(text.replace("+00:00Z", "Z"))
    except ValueError as error:
        raise capture.invalid(f"core:datetime: {error}") from None
    return unix_of(stamp, recording, warn)


def _without_strays(captures: list[_Capture], rate: float, warn: Warn) -> list[_Capture]:
    dated = {i: (t, e.frames / rate) for i, (_, e, t) in enumerate(captures) if t is not None}
    if found := strays(spans := list(dated.values())):
        warn(f"{captures[0][0].path}: {named_strays(spans, found)}")
    stray = {i for place, i in enumerate(dated) if place in found}
    return [capture for i, capture in enumerate(captures) if i not in stray]


def _place(captures: list[_Capture], rate: float, warn: Warn) -> tuple[list[Extent], float | None]:
    """Move each capture on by the samples lost before it. Also give the time of the first."""
    placed = []
    lost, origin, counter, coarse = 0, None, None, 0.0
    for capture, extent, time in captures:
        start = extent.index - captures[0][1].index
        stated = capture.number("global_index") is not None
        # Without a global index, the first capture's is its sample_start.
        if counted := stated or (capture.values and counter is None):
            skipped = capture.count("global_index" if stated else "sample_start") - start
            lost = lost if counter is None else max(lost, skipped - counter)
        if time is not None:
            zero, resolution = time - (start + lost) / rate, _resolution(capture.text("datetime"))
            if origin is None:
                origin, coarse = zero, resolution
            elif zero - origin >= resolution + 0.5 / rate:
                lost += round((zero - origin) * rate)
            elif origin - zero > max(resolution, coarse, 0.01) + 1e-4 * start / rate:
                warn(
                    f"{capture.path}: a capture is dated before the end of the one before it, and "
                    "is read as following on; check core:sample_rate and core:datetime"
                )
        if counted:  # A receiver's counter may have paused, or started again.
            counter = skipped - lost
        placed.append(replace(extent, index=start + lost))
    return placed, origin


def _resolution(stamp: str) -> float:
    decimals = re.search(r"\.(\d+)", stamp)
    return max(10.0 ** -len(decimals[1]), 2e-6) if decimals else 1.0


def _tuning(
    recording: Recording, stated: list[float | None], rate: float, warn: Warn
) -> tuple[float | None, list[bool]]:
    """The centre frequency, and which captures to read. One filter cannot follow a retuning."""
    tunings = list(dict.fromkeys(each for each in stated if each is not None))
    if len(tunings) < 2:
        return next(iter(tunings), None), [True] * len(stated)
    retuned = f"{recording.path}: the receiver is retuned between captures"
    given = recording.centre_frequency
    centre, slack = (given, 0.0) if given in tunings else tuned_to_band(recording, tunings, rate)
    if centre is None:
        warn(
            f"{retuned}; all are read as one. To read only one tuning, give `band` in "
            f"radio-frequency hertz, or set `centre_frequency`, as to {tunings[0]:.12g}"
        )
        return None, [True] * len(stated)
    kept, current = [], tunings[0]
    for each in stated:
        current = current if each is None else each
        kept.append(abs(current - centre) <= slack)
    if not all(kept):
        warn(f"{retuned}; only those at {centre:.12g} Hz are read, and the others are gaps")
    return centre, kept
