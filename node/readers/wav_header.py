"""What a WAV header claims. libsndfile neither reports a wrong length nor streams a pipe."""

import struct
from collections.abc import Callable
from dataclasses import dataclass

from sensemble.errors import InputError
from sensemble.node.readers.packed import Packing

WAV_MARKS = (b"RIFF", b"RIFX", b"RF64", b"BW64")

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_KEPT = 64  # No chunk before the samples has anything of use past this many bytes.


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
    try:
        return _parse(read, ">" if riff[:4] == b"RIFX" else "<")
    except (struct.error, ValueError):
        raise InputError(f"{name}: the WAV header is damaged or cut short") from None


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
    if not channels or not frame_bytes:
        raise ValueError("empty frames")
    return WavHeader(order, codec, channels, rate, frame_bytes, offset, size)
