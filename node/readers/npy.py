"""NumPy's arrays and .npy files: a vector, or a matrix whose longer axis is time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from sensemble.errors import InputError
from sensemble.node.readers.options import pick_channels, settle_rate
from sensemble.node.readers.packed import BLOCK_SAMPLES, Extent, PackedFile, Packing
from sensemble.node.readers.stream import Chunk, Metadata
from sensemble.recording import Recording
from sensemble.tables.text import Warn, open_binary


@dataclass(frozen=True)
class ArrayStream:
    columns: tuple[NDArray[Any], ...]  # views of the samples, or of I and of Q
    sample_rate: float
    metadata: Metadata
    start: float = 0.0
    absolute: bool = False

    @property
    def is_complex(self) -> bool:
        return len(self.columns) == 2 or np.iscomplexobj(self.columns[0])

    def chunks(self) -> Iterator[Chunk]:
        for first, *other in zip(*map(chunks_of, self.columns), strict=True):
            yield Chunk(first.index, first.samples + 1j * other[0].samples) if other else first

    def close(self) -> None:
        """The array is its owner's."""


def chunks_of(values: NDArray[Any], index: int = 0) -> Iterator[Chunk]:
    """Any numbers as samples, a block at a time. Masked and infinite ones become NaN."""
    for at in range(0, len(values), BLOCK_SAMPLES):
        block = values[at : at + BLOCK_SAMPLES]
        with np.errstate(invalid="ignore", over="ignore"):
            samples = np.array(block, complex if block.dtype.kind == "c" else float)
        if block.dtype.kind in "fc":
            samples[np.isinf(samples)] = np.nan
        if hasattr(block, "mask"):
            samples[np.ma.getmaskarray(block)] = np.nan
        yield Chunk(index + at, samples)


def open_array(recording: Recording, array: NDArray[Any], warn: Warn) -> ArrayStream:
    array = array if hasattr(array, "mask") else np.asarray(array)  # np.matrix has no vectors
    rows = array[None] if array.ndim == 1 else array.T if len(array) >= array.shape[1] else array
    picked = pick_channels(recording, len(rows), warn, is_complex=np.iscomplexobj(array))
    known = replace(_metadata(len(rows)), format_from="Python", length=rows.shape[1])
    return ArrayStream(tuple(rows[i] for i in picked), settle_rate(recording, None), known)


def _metadata(channels: int) -> Metadata:
    return Metadata("NumPy", rate_from="`sample_rate`", channels=tuple(map(str, range(channels))))


def open_npy(recording: Recording, warn: Warn) -> PackedFile:
    path = Path(recording.path)
    with open_binary(path) as file:
        shape, fortran, dtype = _header(file, path)
        offset = file.tell()
    rows, columns = (*shape, 1)[:2]
    frames, channels = max(rows, columns), min(rows, columns)
    if channels < 1:
        raise InputError(f"{path}: the file holds no samples")
    parts = 2 if dtype.kind == "c" else 1
    picked = pick_channels(recording, channels, warn, is_complex=parts == 2)
    take = (2 * picked[0], 2 * picked[0] + 1) if parts == 2 else picked
    kind, size = dtype.kind.replace("c", "f"), dtype.itemsize // parts
    order = ">" if dtype.str[0] == ">" else "<"
    packing = Packing(kind, size, order, channels * parts, take, scaled=False)
    if channels > 1 and (rows >= columns) == fortran:  # One whole channel follows another.
        if len(picked) == 2:
            raise InputError(f"{path}: I and Q are stored apart; save them as one complex array")
        offset += picked[0] * frames * dtype.itemsize
        packing = replace(packing, values=parts, take=tuple(range(parts)))
    present = max(path.stat().st_size - offset, 0) // packing.frame_bytes
    if present < frames:
        warn(f"{path}: the file is cut short; {present:,} of its {frames:,} samples are read")
    elif packing.values == channels * parts and present > frames:
        spare = path.stat().st_size - offset - frames * packing.frame_bytes
        warn(f"{path}: the {spare:,} bytes after the first array are not read")
    extent = Extent(offset, min(frames, present))
    rate = settle_rate(recording, None)
    return PackedFile(path, packing, (extent,), rate, metadata=_metadata(channels))


def _header(file: BinaryIO, path: Path) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    try:
        major, _ = npy.read_magic(file)
        read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, fortran, dtype = read(file)
    except (ValueError, SyntaxError, TokenError) as error:
        raise InputError(f"{path}: this is not a readable .npy file: {error}") from error
    if dtype.kind not in "iufc":
        raise InputError(f"{path}: the array holds {dtype}; save a plain array of numbers")
    if len(shape) not in (1, 2):
        raise InputError(f"{path}: the array has shape {shape}; save one of 1 or 2 dimensions")
    return shape, fortran, dtype
