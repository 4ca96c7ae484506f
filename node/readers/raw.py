"""Samples with no header, as rtl_sdr and GNU Radio write them, or with SDRangel's short one."""

import math
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sensemble.errors import InputError
from sensemble.node.readers.names import read_name
from sensemble.node.readers.options import (
    named_start,
    pick_channels,
    rate_source,
    settle_rate,
    wants_iq,
)
from sensemble.node.readers.packed import Extent, PackedFile, Packing, packing_of, whole_frames
from sensemble.node.readers.stream import Metadata
from sensemble.recording import Recording
from sensemble.scenario.formats import RAW_FORMATS
from sensemble.tables.text import Warn, open_binary

PROBE_BYTES = 24 * 512  # a whole number of samples of any width
_PROBES = 7
_FEW_BITS = 4.5  # in each byte; any misreading wastes more
_CLEARLY_FEWER_BITS = 0.9
_SDRIQ = struct.Struct("<IQQIII")  # rate, centre, start, bits, padding, CRC of the rest


def format_in_name(path: Path) -> str | None:
    return read_name(path).format


def raw_rate(recording: Recording) -> float:
    named = read_name(Path(recording.path)).rate
    return settle_rate(recording, named if recording.sample_rate is None else None)


def raw_packing(recording: Recording, name: str, warn: Warn) -> Packing:
    datatype = RAW_FORMATS[name]
    is_complex = datatype.startswith("c")
    count = 2 if wants_iq(recording) and not is_complex else 1
    return packing_of(datatype, count, pick_channels(recording, count, warn, is_complex=is_complex))


def open_raw(recording: Recording, name: str, warn: Warn) -> PackedFile:
    path = Path(recording.path)
    named, packing, rate = read_name(path), raw_packing(recording, name, warn), raw_rate(recording)
    extent = Extent(0, whole_frames(path, path.stat().st_size, packing.frame_bytes, warn))
    if doubt := misread(probe(path, extent, packing), name):
        warn(f"{path}: {doubt}")
    start = named_start(recording, warn)
    known = Metadata(
        name,
        "" if recording.format else "the name",
        rate_source(recording, "the name"),
        "the name" if named.start else "",
        named.centre if packing.is_complex and named.centre != rate else None,
        ("0",),
    )
    return PackedFile(path, packing, (extent,), rate, start or 0.0, start is not None, known)


def open_sdriq(recording: Recording, warn: Warn) -> PackedFile:
    path = Path(recording.path)
    with open_binary(path) as file:
        head = file.read(_SDRIQ.size).ljust(_SDRIQ.size, b"\0")
    rate, centre, start, bits, _, check = _SDRIQ.unpack(head)
    if check != zlib.crc32(head[:-4]) or bits not in (16, 24):
        raise InputError(
            f"{path}: the SDRangel header is damaged, or of an early version; "
            "mend it with SDRangel's rescuesdriq"
        )
    picked = pick_channels(recording, 1, warn, is_complex=True)
    packing = packing_of("ci16_le" if bits == 16 else "ci32_le", 1, picked)
    frames = whole_frames(path, path.stat().st_size - len(head), packing.frame_bytes, warn)
    known = Metadata(
        "SDRangel I/Q",
        "the name",
        rate_source(recording, "the header"),
        "the header",
        centre,
        ("0",),
    )
    seconds = start / 1000 if start > 1e11 else start  # Later versions count milliseconds.
    extents = (Extent(len(head), frames),)
    return PackedFile(path, packing, extents, settle_rate(recording, rate), seconds, True, known)


def probe(path: Path, extent: Extent, packing: Packing) -> list[bytes]:
    """Pieces from all over the samples, so that one saturated burst decides nothing."""
    count = extent.frames * packing.frame_bytes // PROBE_BYTES
    pieces = []
    with open_binary(path) as file:
        for piece in sorted({i * count // _PROBES for i in range(_PROBES)}) if count else ():
            file.seek(extent.offset + piece * PROBE_BYTES)
            pieces.append(file.read(PROBE_BYTES))
    return pieces


def misread(pieces: Sequence[bytes], name: str) -> str | None:
    """A warning, if pieces that each begin at a sample cannot be of this raw format."""
    if likely := likelier_format(pieces, RAW_FORMATS[name]):
        return f'the samples do not look like {name}; try format = "{likely}"'
    return None


def likelier_format(pieces: Sequence[bytes], datatype: str) -> str | None:
    """The raw format in which the bytes are clearly simpler than as this SigMF datatype.

    With the wrong sign, byte order or width, a sensor's noise fills the whole range of the numbers.
    """
    pieces = [
        piece[:PROBE_BYTES]
        for piece in pieces
        if len(piece) >= PROBE_BYTES and piece.strip(piece[:1])
    ]
    if not pieces:
        return None

    def cost(piece: bytes, datatype: str) -> float:
        return _bits_per_byte(piece, packing_of(f"r{datatype[1:]}", 1, (0,)))

    stated, piece = sorted((cost(piece, datatype), piece) for piece in pieces)[len(pieces) // 2]
    if stated < (math.inf if datatype[1] == "f" else _FEW_BITS):
        return None
    kin = {name: each for name, each in RAW_FORMATS.items() if each[0] == datatype[0]}
    costs = {name: cost(piece, each) for name, each in kin.items()}
    best = min(costs, key=lambda name: round(costs[name], 1))
    fewer = stated if datatype[1] == "f" else min(stated, 8) - _CLEARLY_FEWER_BITS
    return best if costs[best] < fewer else None


def _bits_per_byte(piece: bytes, packing: Packing) -> float:
    """What the numbers would take to store as Gaussian noise. Infinite for absurd floats."""
    numbers = packing.numbers(piece)
    with np.errstate(all="ignore"):
        if packing.kind != "f":
            # A converter of fewer bits may leave the lowest at zero.
            changing = int(np.bitwise_or.reduce(numbers ^ numbers[0]))
            step = changing & -changing or 1
            return math.log2(1 + 4.13 * float(numbers.std(dtype=float)) / step) / packing.size
        present = numbers[(numbers != 0) & ~np.isnan(numbers)].astype(float)
        if 2 * np.isnan(numbers).sum() > len(numbers) or not len(present):
            return 8.0
        low, high = np.quantile(np.log2(np.abs(present)), [0.05, 0.95])
    if not (high - low < 24 and -90 < low < high + 1 < 90):
        return math.inf
    return (np.finfo(numbers.dtype).nmant + 3.5) / packing.size
