"""The chunks of a WAV file, and where its samples lie among them.

libsndfile neither reports a wrong length, nor streams a pipe, nor reads a second data chunk.
"""

import re
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from sensemble.errors import InputError
from sensemble.node.readers.packed import BLOCK_BYTES, Extent, Packing
from sensemble.tables.dates import WEEK
from sensemble.tables.text import open_binary

WAV_MARKS = (b"RIFF", b"RIFX", b"RF64", b"BW64")

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_KEPT = 64  # of the chunks that describe the samples
_TAG = re.compile(rb"\0?([A-Za-z_][ -~]{3})(....)", re.DOTALL)
# AudioMoth's mark for a silence: 32 samples of ±1, the bits of its length, then zeros.
_SILENCE = re.compile(rb"(?:\x01\0|\xff\xff){32}\0{448}")
_SILENCE_BYTES = 512
_TIMED_CHUNKS = 500  # about 20 s of a KiwiSDR's


@dataclass(frozen=True)
class WavHeader:
    order: str
    codec: int
    channels: int
    sample_rate: int
    frame_bytes: int
    offset: int  # of the first sample
    size: int  # bytes of samples, as claimed

    @property
    def open_ended(self) -> bool:
        """Whether `size` is a placeholder, as arecord, SoX and FFmpeg write to a pipe."""
        return self.size in (0, 2**32 - 1, 2**64 - 1) or 2**31 - 2**16 <= self.size <= 2**31

    def packing(self, picked: tuple[int, ...]) -> Packing | None:
        """None for compressed samples."""
        size, uneven = divmod(self.frame_bytes, self.channels)
        if uneven or size not in {_PCM: (1, 2, 3, 4), _FLOAT: (4, 8)}.get(self.codec, ()):
            return None
        kind = "f" if self.codec == _FLOAT else "u" if size == 1 else "i"
        return Packing(kind, size, self.order, self.channels, picked)


def read_wav_header(read: Callable[[int], bytes], name: str) -> WavHeader:
    """Consume everything before the first sample. `read` is short only at the end."""
    riff = read(12)
    if riff[:4] not in WAV_MARKS or riff[8:] != b"WAVE":
        raise InputError(f"{name}: there is no WAV header; for raw samples, set `format`")
    with suppress(struct.error):
        header = _parse(read, ">" if riff[:4] == b"RIFX" else "<")
        if header.channels and header.frame_bytes:
            return header
    raise InputError(f"{name}: the WAV header is damaged or cut short")


def _parse(read: Callable[[int], bytes], order: str) -> WavHeader:
    chunks: dict[bytes, bytes] = {}
    offset = 12
    while True:
        tag, size = struct.unpack(f"{order}4sI", read(8))
        offset += 8
        if tag == b"data":
            break
        size += size % 2
        body = read(min(size, _KEPT))
        if tag in (b"fmt ", b"ds64"):
            chunks[tag] = body
        for done in range(_KEPT, size, 1 << 16):
            if not read(min(size - done, 1 << 16)):
                break
        offset += size
    if b"ds64" in chunks and size == 2**32 - 1:
        (size,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
    layout = chunks.get(b"fmt ", b"")
    codec, channels, rate, _, frame_bytes = struct.unpack_from(f"{order}HHIIH", layout)
    if codec == _EXTENSIBLE:
        (codec,) = struct.unpack_from(f"{order}I", layout, 24)
    return WavHeader(order, codec, channels, rate, frame_bytes, offset, size)


class Piece(NamedTuple):
    """A RIFF chunk: where its body begins, and how many bytes of it the file has."""

    tag: bytes
    offset: int
    size: int


def pieces(file: BinaryIO, header: WavHeader, at: int = 12) -> Iterator[Piece]:
    """The chunks from an offset on, for as long as they look like chunks."""
    end = file.seek(0, 2)
    while True:
        file.seek(at)
        if (
            not (found := _TAG.match(file.read(9))) or found[1] in WAV_MARKS
        ):  # A pad byte is optional.
            return
        at += found.end()
        size = (
            header.size if at == header.offset else struct.unpack(f"{header.order}I", found[2])[0]
        )
        if at + size > end and found[1] != b"data":
            return
        yield Piece(found[1], at, min(size, end - at))
        at += size


@dataclass(frozen=True)
class DataChunks:
    """The samples of many data chunks. KiwiSDR's GPS stamps between them show what was lost."""

    path: Path
    header: WavHeader
    rate: float

    def __iter__(self) -> Iterator[Extent]:
        return (extent for extent, _ in self._placed())

    def by_gps(self) -> tuple[float | None, float]:
        """The first sample's second of the GPS week, given a recent fix, and the true rate."""
        fixes: list[tuple[int, float]] = []
        end = 0
        for extent, start in islice(self._placed(), _TIMED_CHUNKS):
            if fixes and extent.index > end:  # A gap's length is worked out from the rate.
                break
            fixes += [] if start is None else [(extent.index, start)]
            end = extent.index + extent.frames
        if not fixes:
            return None, self.rate
        (early, start), (late, then) = fixes[0], fixes[-1]
        # The header's rate is a whole number, and its error moves the start that a stamp implies.
        drift = ((then - start + WEEK / 2) % WEEK - WEEK / 2) * self.rate / max(late - early, 1)
        sound = late - early > self.rate and abs(drift) < 1e-3
        return start, round(self.rate / (1 + drift), 3) if sound else self.rate

    def _placed(self) -> Iterator[tuple[Extent, float | None]]:
        rate, index = self.rate, 0
        trusted: tuple[float, int] | None = None  # the last sound stamp, and its index
        for (piece, stamp, fixed), (_, following, _) in pairwise(self._stamped()):
            frames, start = piece.size // self.header.frame_bytes, None
            # The first stamps are stale, so one counts only if the next bears it out.
            if abs((following - stamp) % WEEK * rate - frames) < frames / 10:
                if trusted:
                    elapsed = (stamp - trusted[0] + WEEK / 2) % WEEK - WEEK / 2
                    lost = round(elapsed * rate) - (index - trusted[1])
                    index += lost if lost > frames / 2 else 0
                trusted, start = (stamp, index), stamp - index / rate if fixed else None
            yield Extent(piece.offset, frames, index), start
            index += frames

    def _stamped(self) -> Iterator[tuple[Piece, float, bool]]:
        """Each data chunk, its stamp or NaN, and whether GPS set it; then an empty one."""
        stamp, fixed = np.nan, False
        with open_binary(self.path) as file:
            for piece in chain(pieces(file, self.header), [Piece(b"data", 0, 0)]):
                if piece.tag == b"kiwi" and piece.size >= 10:
                    file.seek(piece.offset)
                    age, seconds, nanoseconds = struct.unpack("<BxII", file.read(10))
                    stamp, fixed = seconds + nanoseconds / 1e9, age < 252
                elif piece.tag == b"data":
                    yield piece, stamp, fixed
                    stamp = np.nan


@dataclass(frozen=True)
class TriggeredSound:
    """The samples between the marks that a triggered AudioMoth writes in place of silences."""

    path: Path
    offset: int
    size: int

    def __iter__(self) -> Iterator[Extent]:
        at, end, index = self.offset, self.offset + self.size, 0
        with open_binary(self.path) as file:
            while at < end:
                file.seek(at)
                data = file.read(min(BLOCK_BYTES // 16, end - at))
                # A mark that the end of this block cuts is met again in the next.
                sound = len(data) if len(data) < BLOCK_BYTES // 16 else len(data) - _SILENCE_BYTES
                mark = _SILENCE.search(data) if bytes(448) in data else None
                sound = mark.start() if mark else sound
                yield Extent(at, sound // 2, index)
                at, index = at + sound, index + sound // 2
                if mark:
                    blocks = sum(1 << bit for bit in range(32) if mark[0][2 * bit] == 1)
                    at, index = at + _SILENCE_BYTES, index + blocks * _SILENCE_BYTES // 2
                elif not sound:
                    return
