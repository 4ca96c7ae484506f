"""Samples stored as plain frames of bytes, as in raw, SigMF, NumPy and PCM WAV files."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sensemble.errors import InputError
from sensemble.node.readers.stream import Chunk, Metadata, Samples
from sensemble.tables.text import Warn, open_binary

BLOCK_SAMPLES = 1 << 17
BLOCK_BYTES = 1 << 22

_DATATYPE = re.compile(r"([rc])(f32|f64|[iu](?:8|16|24|32))(_le|_be)?")


@dataclass(frozen=True)
class Packing:
    """A frame is `values` numbers, of which `take` are the sample: one, or I and Q."""

    kind: str  # NumPy's "i", "u" or "f"
    size: int  # bytes in each number
    order: str  # "<" or ">"
    values: int
    take: tuple[int, ...]
    scaled: bool = True  # whether an integer's full range stands for ±1

    @property
    def frame_bytes(self) -> int:
        return self.size * self.values

    @property
    def block_bytes(self) -> int:
        return frames_per_block(self.frame_bytes) * self.frame_bytes

    @property
    def is_complex(self) -> bool:
        return len(self.take) == 2

    def decode(self, data: bytes) -> Samples:
        """The whole frames in `data`."""
        frames = self.numbers(data).reshape(-1, self.values)
        chosen = frames[:, self.take[0] : self.take[-1] + 1]
        # Single precision is exact for 16 bits, but the square of a tiny float would underflow.
        narrow = self.kind != "f" and self.size <= 2
        with np.errstate(invalid="ignore"):  # Widening a signalling NaN is harmless.
            numbers: NDArray[Any] = chosen.astype(np.float32 if narrow else np.float64, order="C")
        if self.kind == "f":
            numbers[np.isinf(numbers)] = np.nan
        elif self.scaled:
            half = 2.0 ** (8 * frames.itemsize - 1)
            if self.kind == "u":
                numbers -= half - 0.5
            numbers *= 1 / half
        return as_samples(numbers)

    def numbers(self, data: bytes) -> NDArray[Any]:
        count = len(data) // self.frame_bytes * self.values
        if self.size != 3:
            return np.frombuffer(data, f"{self.order}{self.kind}{self.size}", count)
        wide = np.zeros((count, 4), np.uint8)
        high = slice(1, 4) if self.order == "<" else slice(0, 3)
        wide[:, high] = np.frombuffer(data, np.uint8, 3 * count).reshape(-1, 3)
        return wide.view(f"{self.order}{self.kind}4").ravel()


def frames_per_block(frame_bytes: int) -> int:
    return max(1, min(BLOCK_SAMPLES, BLOCK_BYTES // frame_bytes))


def as_samples(columns: NDArray[Any]) -> Samples:
    """One column of floats as real samples, or two as I and Q."""
    columns = np.ascontiguousarray(columns)
    if columns.shape[1] == 2:
        columns = columns.view(f"c{2 * columns.itemsize}")
    return columns.reshape(-1)


def packing_of(datatype: str, channels: int, picked: tuple[int, ...]) -> Packing:
    """The packing for a SigMF datatype such as "ci16_le"."""
    match = _DATATYPE.fullmatch(datatype)
    if not match or not (match[3] or match[2][1:] == "8"):
        raise InputError(f"{datatype!r} is not a datatype such as cu8, ri16_le or cf32_le")
    if match[1] == "c":
        channels, picked = 2 * channels, (2 * picked[0], 2 * picked[0] + 1)
    order = ">" if match[3] == "_be" else "<"
    return Packing(match[2][0], int(match[2][1:]) // 8, order, channels, picked)


@dataclass(frozen=True)
class Extent:
    """Consecutive frames: where they are in the file, and the index of the first."""

    offset: int
    frames: int
    index: int = 0


@dataclass(frozen=True)
class PackedFile:
    path: Path
    packing: Packing
    extents: Iterable[Extent]  # gone through once for each pass
    sample_rate: float
    start: float = 0.0
    absolute: bool = False
    metadata: Metadata = field(default_factory=Metadata)

    def __post_init__(self) -> None:
        if not any(extent.frames for extent in self.extents):
            raise InputError(f"{self.path}: the file holds no samples")
        if isinstance(self.extents, tuple):
            length = max(each.index + each.frames for each in self.extents if each.frames)
            object.__setattr__(self, "metadata", replace(self.metadata, length=length))

    @property
    def is_complex(self) -> bool:
        return self.packing.is_complex

    def chunks(self) -> Iterator[Chunk]:
        """Short extents with no gap between them are joined, since a chunk is costly to handle."""
        size = self.packing.frame_bytes
        held: list[bytes] = []
        first = end = 0
        for index, data in self._pieces():
            if held and (
                index != end or index - first + len(data) // size > frames_per_block(size)
            ):
                yield Chunk(first, self.packing.decode(b"".join(held)))
                held = []
            first, end = first if held else index, index + len(data) // size
            held.append(data)
        yield Chunk(first, self.packing.decode(b"".join(held)))

    def _pieces(self) -> Iterator[tuple[int, bytes]]:
        size = self.packing.frame_bytes
        step = frames_per_block(size)
        with open_binary(self.path) as file:
            for extent in self.extents:
                file.seek(extent.offset)
                for done in range(0, extent.frames, step):
                    wanted = min(step, extent.frames - done) * size
                    if len(data := file.read(wanted)) < wanted:
                        raise InputError(f"{self.path}: the file shrank while it was being read")
                    yield extent.index + done, data

    def close(self) -> None:
        """Each pass opens and closes the file itself."""


def whole_frames(path: Path | str, size: int, frame_bytes: int, warn: Warn) -> int:
    """How many frames `size` bytes hold, with a warning for a torn last one."""
    frames, spare = divmod(max(size, 0), frame_bytes)
    if spare:
        warn(f"{path}: the last sample is cut short ({spare} of {frame_bytes} bytes) and left out")
    return frames
