"""WAV, FLAC and the other sound files that libsndfile decodes."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from sensemble.errors import InputError
from sensemble.node.readers.audio_tags import Tags, flac_tags, settle_start, text_tags, wav_tags
from sensemble.node.readers.names import read_name
from sensemble.node.readers.options import pick_channels, rate_source, settle_rate
from sensemble.node.readers.packed import (
    Extent,
    PackedFile,
    as_samples,
    frames_per_block,
    whole_frames,
)
from sensemble.node.readers.stream import Chunk, Metadata, Stream
from sensemble.node.readers.wav_header import (
    WAV_MARKS,
    DataChunks,
    TriggeredSound,
    WavHeader,
    pieces,
    read_wav_header,
)
from sensemble.recording import Recording
from sensemble.tables.text import Warn, open_binary

_NARROW = {"PCM_S8", "PCM_U8", "PCM_16"}
_UNKNOWN_LENGTH = 2**62
_LONGEST_TRAILER = 1 << 20


@dataclass(frozen=True)
class SoundStream:
    path: Path
    picked: tuple[int, ...]
    sample_rate: float
    warn: Warn
    start: float
    absolute: bool
    metadata: Metadata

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
        mark = file.read(4)
        file.seek(0)
        header = read_wav_header(file.read, recording.path) if mark in WAV_MARKS else None
        tags = wav_tags(file, header) if header else flac_tags(file)
        extents = _own_extents(path, file, header, tags, mark, warn) if header else None
    if header and extents is not None:
        stated = float(header.sample_rate)
        if isinstance(extents, DataChunks):
            gps_start, stated = extents.by_gps()
            tags, extents = replace(tags, gps_start=gps_start), replace(extents, rate=stated)
        picked, rate, start, known = _settle(recording, tags, "WAV", header.channels, stated, warn)
        if stated != header.sample_rate:
            known = replace(known, rate_from=rate_source(recording, "KiwiSDR's GPS stamps"))
        packing = header.packing(picked)
        assert packing is not None
        if isinstance(extents, TriggeredSound) and not (
            tags.triggered or read_name(path).triggered
        ):
            known = replace(known, length=extents.size // 2)
        return PackedFile(path, packing, extents, rate, start or 0.0, start is not None, known)
    with open_binary(path) as file, _decoder(file, path) as sound:
        if not sound.frames:
            raise InputError(f"{path}: the file holds no samples")
        if not header and mark != b"fLaC":
            tags = text_tags({"comment": sound.comment, "date": sound.date})
        name = "WAV" if header else sound.format
        picked, rate, start, known = _settle(
            recording, tags, name, sound.channels, sound.samplerate, warn
        )
        if not header and read_name(path).triggered:
            warn(
                f"{path}: a triggered AudioMoth leaves its silences out, and all times after one "
                "are early; name the original WAV, or expand it before converting it"
            )
        known = replace(known, length=sound.frames if sound.frames < _UNKNOWN_LENGTH else None)
        return SoundStream(path, picked, rate, warn, start or 0.0, start is not None, known)


def _settle(
    recording: Recording, tags: Tags, name: str, channels: int, stated_rate: float, warn: Warn
) -> tuple[tuple[int, ...], float, float | None, Metadata]:
    """The channels to read, the rate, the Unix time of the start, and where they came from."""
    named = read_name(Path(recording.path))
    if channels == 2 and recording.channel is None and (tags.iq or named.iq):
        recording = replace(recording, channel="iq")
    picked, rate = pick_channels(recording, channels, warn), settle_rate(recording, stated_rate)
    if tags.rate and abs(tags.rate / rate - 1) > 0.01 and not recording.true_sample_rate:
        warn(
            f"{recording.path}: the sound is time-expanded from {tags.rate:.9g} Hz; "
            f"for true times and frequencies, set true_sample_rate = {tags.rate:.9g}"
        )
    start, start_from = settle_start(recording, tags, named.start, warn)
    if named.doubt and start_from == "the name" and recording.start is None:
        warn(named.doubt)
    centre = tags.centre or (named.centre if named.centre != stated_rate else None)
    known = Metadata(
        f"{name} I/Q" if len(picked) == 2 else name,
        rate_from=rate_source(recording, "the header"),
        start_from=start_from,
        centre_frequency=centre if len(picked) == 2 else None,
        channels=tuple(map(str, range(channels))),
    )
    return picked, rate, start, known


def _own_extents(
    path: Path, file: BinaryIO, header: WavHeader, tags: Tags, mark: bytes, warn: Warn
) -> Iterable[Extent] | None:
    """Where the samples lie, if libsndfile would miss or misplace some."""
    plain = header.packing((0,)) is not None
    after = [piece.tag for piece in islice(pieces(file, header, header.offset + header.size), 4)]
    if b"data" in after:
        if not plain:
            raise InputError(
                f"{path}: there are several chunks of compressed sound; convert it to PCM"
            )
        return DataChunks(path, header, header.sample_rate)
    present = path.stat().st_size - header.offset
    size = header.size if after else _true_size(path, header, present, warn)
    frames = whole_frames(path, size, header.frame_bytes, warn)
    if not plain:
        if size > header.size:
            warn(f"{path}: the last {size - header.size:,} bytes are compressed and not read")
        return None
    if (tags.audiomoth or read_name(path).triggered) and header.frame_bytes == 2:
        return TriggeredSound(path, header.offset, 2 * frames)
    if size > header.size or header.open_ended or mark == b"BW64":
        return (Extent(header.offset, frames),)
    return None


def _true_size(path: Path, header: WavHeader, present: int, warn: Warn) -> int:
    """The bytes of samples in a file where no chunk follows those that the header claims."""
    spare = present - header.size
    claim = f"{path}: the header gives {header.size:,} bytes of samples"
    if spare < 0:
        warn(f"{claim} but the file has {present:,}; those are read")
        return present
    if spare <= header.size % 2:
        return header.size
    # Past 4 GiB the length wraps around, and a recorder that loses power leaves an early one.
    if header.open_ended or spare > min(max(header.size, _LONGEST_TRAILER), 2**32 - 1):
        warn(f"{claim} but the file has {present:,}; all are read")
        return present
    warn(f"{claim}; the {spare:,} bytes after them are not read")
    return header.size
