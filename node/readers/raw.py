"""Headerless samples, as rtl_sdr, GNU Radio and `arecord -t raw` write them."""

import re
from pathlib import Path

from sensemble.node.readers.options import pick_channels, settle_rate, wants_iq
from sensemble.node.readers.packed import Extent, PackedFile, Packing, packing_of, whole_frames
from sensemble.recording import Recording
from sensemble.scenario.formats import RAW_FORMATS
from sensemble.tables.text import Warn

_EXTENSIONS = {name: name for name in RAW_FORMATS} | {"cfile": "cf32", "fc32": "cf32"}
# In g001_433.92M_250k.cu8 the rate is 250k. A bare M, like any Hz, marks the frequency.
_RATE = re.compile(r"(?<![a-z0-9.])(\d+(?:\.\d+)?)(k|[kmg]?sps)(?![a-z0-9])")
_PREFIXES = {"s": "", "k": "e3", "m": "e6", "g": "e9"}


def format_in_name(path: Path) -> str | None:
    return _EXTENSIONS.get(path.suffix[1:].lower())


def raw_rate(recording: Recording) -> float:
    rates = {
        float(number + _PREFIXES[unit[0]])
        for number, unit in _RATE.findall(Path(recording.path).name.lower())
    }
    named = rates.pop() if len(rates) == 1 and recording.sample_rate is None else None
    return settle_rate(recording, named)


def raw_packing(recording: Recording, name: str, warn: Warn) -> Packing:
    datatype = RAW_FORMATS[name]
    is_complex = datatype.startswith("c")
    count = 2 if wants_iq(recording) and not is_complex else 1
    return packing_of(datatype, count, pick_channels(recording, count, warn, is_complex=is_complex))


def open_raw(recording: Recording, name: str, warn: Warn) -> PackedFile:
    path = Path(recording.path)
    packing = raw_packing(recording, name, warn)
    frames = whole_frames(path, path.stat().st_size, packing.frame_bytes, warn)
    return PackedFile(path, packing, (Extent(0, frames),), raw_rate(recording))
