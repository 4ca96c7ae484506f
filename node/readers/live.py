"""Samples from standard input or a named pipe, passed on as soon as they arrive."""

import io
import select
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from sensemble.errors import InputError
from sensemble.node.readers.options import pick_channels, settle_rate
from sensemble.node.readers.packed import Packing, whole_frames
from sensemble.node.readers.raw import format_in_name, raw_packing, raw_rate
from sensemble.node.readers.stream import Chunk
from sensemble.node.readers.wav_header import WAV_MARKS, read_wav_header
from sensemble.recording import Recording
from sensemble.scenario.formats import LIVE_FORMATS, RAW_FORMATS
from sensemble.tables.text import Warn, unreadable


class Pipe:
    """Unbuffered, because a thread blocked in a buffered read holds a lock that exit needs."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.name = "standard input" if path == "-" else path
        self._file: io.FileIO | None = None
        self._closed = False

    def read_some(self, limit: int) -> bytes:
        """Wait for at least one byte. Empty at the end, and after `close`."""
        try:
            while not self._closed:
                file = self._file = self._file or self._open()
                if (data := file.read(limit)) is not None:
                    return data
                select.select([file], [], [])  # The writer left the pipe non-blocking.
        except InputError:
            raise
        except (OSError, ValueError) as error:
            if not self._closed:
                cause = error if isinstance(error, OSError) else OSError(str(error))
                raise unreadable(Path(self.name), cause) from error
        return b""

    def read(self, count: int) -> bytes:
        data = b""
        while len(data) < count and (more := self.read_some(count - len(data))):
            data += more
        return data

    def _open(self) -> io.FileIO:
        # Opening a named pipe waits for its writer, so it is put off until the first read.
        file = io.FileIO(0, closefd=False) if self.path == "-" else io.FileIO(self.path)
        if self.path == "-" and file.isatty():
            raise InputError("standard input is a terminal; pipe the sensor's samples into it")
        return file

    def close(self) -> None:
        self._closed = True
        if self._file:
            self._file.close()


@dataclass(frozen=True)
class LiveStream:
    pipe: Pipe
    packing: Packing
    sample_rate: float
    warn: Warn
    start: float = 0.0
    absolute: bool = False

    @property
    def is_complex(self) -> bool:
        return self.packing.is_complex

    def chunks(self) -> Iterator[Chunk]:
        size = self.packing.frame_bytes
        index, held = 0, b""
        while data := self.pipe.read_some(self.packing.block_bytes):
            held += data
            if index == 0 and held[:4] in WAV_MARKS and held[8:12] == b"WAVE":
                raise InputError(f'{self.pipe.name}: this is WAV, not raw; set format = "wav"')
            if frames := len(held) // size:
                yield Chunk(index, self.packing.decode(held))
                index, held = index + frames, held[frames * size :]
        whole_frames(self.pipe.name, len(held), size, self.warn)

    def close(self) -> None:
        self.pipe.close()


def open_live(recording: Recording, warn: Warn) -> LiveStream:
    """Returns at once for a raw format. For WAV it waits for the header."""
    pipe = Pipe(recording.path)
    name = recording.format or format_in_name(Path(recording.path)) or "wav"
    if name not in LIVE_FORMATS:
        raise InputError(
            f"{pipe.name}: {name} cannot be read live; use one of {', '.join(LIVE_FORMATS)}"
        )
    if name in RAW_FORMATS:
        return LiveStream(pipe, raw_packing(recording, name, warn), raw_rate(recording), warn)
    try:
        return _open_wav(pipe, recording, warn)
    except InputError:
        pipe.close()
        raise


def _open_wav(pipe: Pipe, recording: Recording, warn: Warn) -> LiveStream:
    """The header's length is ignored: a recorder cannot know it."""
    header = read_wav_header(pipe.read, pipe.name)
    packing = header.packing(pick_channels(recording, header.channels, warn))
    if packing is None:
        raise InputError(f"{pipe.name}: live WAV must be PCM or float; try `arecord -f S16_LE`")
    return LiveStream(pipe, packing, settle_rate(recording, header.sample_rate), warn)
