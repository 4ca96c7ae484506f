"""SigMF recordings: a pair of files, or an uncompressed archive of one pair.

The metadata is read as plain JSON because the reference library maps the whole dataset into
memory. The tests check this reader against files which that library writes.
"""

import json
import re
import tarfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sensemble.errors import InputError
from sensemble.node.readers.options import pick_channels, settle_rate
from sensemble.node.readers.packed import Extent, PackedFile, packing_of, whole_frames
from sensemble.node.readers.timestamps import parse_moment, unix_time
from sensemble.recording import Recording
from sensemble.tables.text import Warn, read_text, unreadable

MAX_META_BYTES = 64 << 20
_META, _DATA = ".sigmf-meta", ".sigmf-data"

Fields = dict[str, Any]


@dataclass(frozen=True)
class _Dataset:
    path: Path
    offset: int
    size: int


def open_sigmf(recording: Recording, warn: Warn) -> PackedFile:
    path = Path(recording.path)
    try:
        meta, dataset = _archive(path) if path.suffix.lower() == ".sigmf" else _pair(path)
        return _stream(recording, meta, dataset, warn)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{path}: the SigMF metadata lacks {error}") from error
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path}: the SigMF metadata is not valid: {error}") from error


def _pair(path: Path) -> tuple[Fields, _Dataset]:
    base = path.with_suffix("") if path.suffix.lower() in (_META, _DATA) else path
    meta_path = path if path.suffix.lower() == _META else base.with_name(base.name + _META)
    if not meta_path.exists():  # A dataset in another format keeps its own extension.
        meta_path = path.with_suffix(_META)
    meta = json.loads(read_text(meta_path, limit=MAX_META_BYTES))
    data = path.with_name(meta["global"].get("core:dataset") or meta_path.stem + _DATA)
    try:
        return meta, _Dataset(data, 0, data.stat().st_size)
    except OSError as error:
        raise unreadable(data, error) from error


def _archive(path: Path) -> tuple[Fields, _Dataset]:
    try:
        with tarfile.open(path, "r:") as tar:
            members = {member.name: member for member in tar if member.isfile()}
            names = [n for n in members if n.endswith(_META) and not Path(n).name.startswith("._")]
            data = members.get(names[0].removesuffix(_META) + _DATA) if len(names) == 1 else None
            if not data or data.issparse() or not (file := tar.extractfile(names[0])):
                raise tarfile.TarError("it does not hold exactly one recording")
            meta = json.loads(file.read(MAX_META_BYTES))
    except tarfile.TarError as error:
        raise InputError(
            f"{path}: the archive cannot be read in place ({error}); unpack it and name a {_META}"
        ) from error
    return meta, _Dataset(path, data.offset_data, data.size)


def _count(fields: Fields, key: str, default: int = 0) -> int:
    value = fields.get(f"core:{key}", default)
    if not isinstance(value, int | float) or value != int(value) or value < default:
        raise ValueError(f"core:{key} is {value!r}, not a whole number from {default} up")
    return int(value)


def _stream(recording: Recording, meta: Fields, dataset: _Dataset, warn: Warn) -> PackedFile:
    fields = meta["global"]
    datatype, channels = fields["core:datatype"], _count(fields, "num_channels", 1)
    picked = pick_channels(recording, channels, warn, is_complex=datatype.startswith("c"))
    packing = packing_of(datatype, channels, picked)
    rate = settle_rate(recording, fields.get("core:sample_rate"))
    captures: list[Fields] = meta.get("captures") or [{}]
    captures.sort(key=lambda capture: _count(capture, "sample_start"))
    if len({c["core:frequency"] for c in captures if "core:frequency" in c}) > 1:
        warn(f"{recording.path}: the receiver is retuned between captures; all are read as one")
    starts = [_count(capture, "sample_start") for capture in captures]
    if starts[0] >= (base := _count(fields, "offset")):
        starts = [start - base for start in starts]
    if starts[0] > 0:
        captures, starts = [{}, *captures], [0, *starts]
    indices, start = _place(captures, starts, rate)
    end = dataset.offset + dataset.size - _count(fields, "trailing_bytes")
    extents, offset = [], dataset.offset
    for i, capture in enumerate(captures):
        offset += _count(capture, "header_bytes")
        claimed = (starts[i + 1] - starts[i]) * packing.frame_bytes if i + 1 < len(starts) else end
        size = min(claimed, end - offset)
        frames = whole_frames(dataset.path, size, packing.frame_bytes, warn)
        extents.append(Extent(offset, frames, indices[i]))
        offset += claimed
    if len(extents) > 1 and not extents[-1].frames:
        warn(f"{dataset.path}: the data ends before the last capture; what is there is read")
    return PackedFile(dataset.path, packing, tuple(extents), rate, start or 0.0, start is not None)


def _place(
    captures: list[Fields], starts: list[int], rate: float
) -> tuple[list[int], float | None]:
    """Each capture's index, counting samples lost before it, and the time of index 0."""
    indices: list[int] = []
    lost, origin, counter = 0, None, None
    for capture, start in zip(captures, starts, strict=True):
        stamp = capture.get("core:datetime", "")
        time = unix_time(parse_moment(stamp)) if stamp else None
        if "core:global_index" in capture:
            skipped = _count(capture, "global_index") - start
            counter = skipped - lost if counter is None else counter
            lost = max(lost, skipped - counter)
        if time is not None and origin is None:
            origin = time - (start + lost) / rate
        elif time is not None and origin is not None:
            late = time - origin - (start + lost) / rate
            if late >= _resolution(stamp) + 0.5 / rate:
                lost += round(late * rate)
        indices.append(start + lost)
    return indices, origin


def _resolution(stamp: str) -> float:
    decimals = re.search(r"\.(\d+)", stamp)
    return max(10.0 ** -len(decimals[1]), 2e-6) if decimals else 1.0
