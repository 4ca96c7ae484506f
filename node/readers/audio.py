"""WAV, FLAC and the other sound files that libsndfile decodes."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from sensemble.errors import InputError
from sensemble.node.readers.options import pick_channels, settle_rate
from sensemble.node.readers.packed import (
    Extent,
    PackedFile,
    as_samples,
    frames_per_block,
    whole_frames,
)
from sensemble.node.readers.stream import Chunk, Stream
from sensemble.node.readers.wav_header import WAV_MARKS, WavHeader, read_wav_header
from sensemble.recording import Recording
from sensemble.tables.text import Warn, open_binary

_NARROW = {"PCM_S8", "PCM_U8", "PCM_16"}
_UNKNOWN_LENGTH = 2**62


@dataclass(frozen=True)
class SoundStream:
    path: Path
    picked: tuple[int, ...]
    sample_rate: float
    warn: Warn
    start: float = 0.0
    absolute: bool = False

    @property
    def is_complex(self) -> bool:
        return len(self.picked) == 2

    def chunks(self) -> Iterator[Chunk]:
        with open_binary(self.path) as file, _decoder(file, self.path) as sound:
            dtype = np.float32 if sound.subtype in _NARROW else np.float64
            shape = (frames_per_block(8 * sound.channels), sound.channels)
            index, more = 0, True
            while more:
                block = np.full(shape, np.nan, dtype)
                try:
                    count = len(sound.read(out=block))
                    more = count > 0
                except soundfile.LibsndfileError:
                    # The frames decoded before the damage are in the block all the same.
                    count, more = int(np.isfinite(block[:, -1]).sum()), False
                if count:
                    columns = block[:count, self.picked[0] : self.picked[-1] + 1]
                    columns[np.isinf(columns)] = np.nan
                    yield Chunk(index, as_samples(columns))
                index += count
            if index < sound.frames < _UNKNOWN_LENGTH:
                self.warn(
                    f"{self.path}: the file is damaged or cut short; only {index:,} of its "
                    f"{sound.frames:,} samples are read"
                )

    def close(self) -> None:
        """Each pass opens and closes the file itself."""


class _Forward(soundfile.SoundFile):  # type: ignore[misc]
    """Declines to seek, which soundfile does after every read and a damaged FLAC cannot."""

    def seekable(self) -> bool:
        return False


def _decoder(file: BinaryIO, path: Path) -> _Forward:
    try:
        # Given a name, soundfile would trust its extension. It closes the copy, come what may.
        return _Forward(os.dup(file.fileno()))
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path}: the sound cannot be decoded: {error.error_string}") from error


def open_audio(recording: Recording, warn: Warn) -> Stream:
    path = Path(recording.path)
    with open_binary(path) as file:
        is_wav = file.read(4) in WAV_MARKS
        file.seek(0)
        if is_wav and (mended := _mend_wav(recording, file, warn)):
            return mended
    with open_binary(path) as file, _decoder(file, path) as sound:
        if not sound.frames:
            raise InputError(f"{path}: the file holds no samples")
        picked = pick_channels(recording, sound.channels, warn)
        return SoundStream(path, picked, settle_rate(recording, sound.samplerate), warn)


def _mend_wav(recording: Recording, file: BinaryIO, warn: Warn) -> PackedFile | None:
    """Check the header's length, and read the frames directly where libsndfile would stop early."""
    path = Path(recording.path)
    header = read_wav_header(file.read, recording.path)
    present = path.stat().st_size - header.offset
    size = _true_size(path, file, header, present, warn)
    frames = whole_frames(path, size, header.frame_bytes, warn)
    if size <= header.size and not header.open_ended:
        return None
    packing = header.packing(pick_channels(recording, header.channels, warn))
    if packing is None:
        if size > header.size:
            warn(f"{path}: the last {size - header.size:,} bytes are compressed and not read")
        return None
    rate = settle_rate(recording, header.sample_rate)
    return PackedFile(path, packing, (Extent(header.offset, frames),), rate)


def _true_size(path: Path, file: BinaryIO, header: WavHeader, present: int, warn: Warn) -> int:
    spare = present - header.size
    claim = f"{path}: the header gives {header.size:,} bytes of samples"
    if spare < 0:
        warn(f"{claim} but the file has {present:,}; those are read")
        return present
    if spare <= header.size % 2 or _is_metadata(file, header, spare):
        return header.size
    # Past 4 GiB the 32-bit length wraps around.
    if header.open_ended or spare >= 2**32:
        warn(f"{claim} but the file has {present:,}; all are read")
        return present
    warn(f"{claim}; the {spare:,} bytes after them are not read")
    return header.size


def _is_metadata(file: BinaryIO, header: WavHeader, spare: int) -> bool:
    """Whether another chunk follows the samples. Some writers omit the pad byte before it."""
    file.seek(header.offset + header.size)
    head = file.read(9)
    found = re.match(rb"\0?(?:[A-Za-z_][ -~]{3})(....)", head, re.DOTALL)
    if not found:
        return False
    size = int.from_bytes(found[1], "little" if header.order == "<" else "big")
    return size <= spare and not head.lstrip(b"\0").startswith(WAV_MARKS)
