"""Samples from standard input or a named pipe, passed on as soon as they arrive."""

import contextlib
import io
import os
import select
import time
from collections.abc import Iterator
from pathlib import Path

from sensemble.errors import InputError, RunError
from sensemble.node.readers.options import pick_channels, settle_rate
from sensemble.node.readers.packed import Packing, whole_frames
from sensemble.node.readers.raw import PROBE_BYTES, format_in_name, misread, raw_packing, raw_rate
from sensemble.node.readers.stream import Chunk, Metadata
from sensemble.node.readers.wav_header import WAV_MARKS, read_wav_header
from sensemble.recording import Recording
from sensemble.scenario.formats import LIVE_FORMATS, RAW_FORMATS
from sensemble.tables.text import Warn, unreadable

_LOOK_SECONDS = 0.25


class HeaderCutShortError(InputError):
    """The writer left before its first sample."""


class Pipe:
    """Unbuffered, because a thread blocked in a buffered read holds a lock that exit needs."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.name = "standard input" if path == "-" else path
        self.ended = False  # its writer has gone
        self.unread = b""  # to be given before anything new
        self._file: io.FileIO | None = None
        self._connected = self._closed = False
        # A plain read allocates its limit and then shrinks. The stubs that this leaves all over
        # the heap keep the rest from being used again, and the process grows without end.
        self._buffer = memoryview(bytearray(1 << 20))

    def read_some(self, limit: int) -> bytes:
        """Wait for at least one byte. Empty at the end, and after `close`."""
        if self.unread:
            data, self.unread = self.unread[:limit], self.unread[limit:]
            return data
        try:
            while not (self._closed or self.ended):
                file = self._file if self._file and self._connected else self._connect()
                if (count := file.readinto(self._buffer[:limit])) is not None:
                    self.ended = not count
                    return bytes(self._buffer[:count])
                select.select([file], [], [])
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

    def expect_writer(self) -> None:
        self.ended = self._connected = False

    def close(self) -> None:
        self._closed = True
        if self._file:
            self._file.close()

    def _connect(self) -> io.FileIO:
        """Wait for a writer. It may remove the pipe and make another in its place."""
        if self.path == "-":
            file = self._file = io.FileIO(0, closefd=False)
            if file.isatty():
                raise InputError("standard input is a terminal; pipe the sensor's samples into it")
        else:
            # An end that has seen its writer go reads as ended, so each writer gets a fresh one.
            file, stale = self._file or self._open(), self._file is not None
            while stale or not select.select([file], [], [], _LOOK_SECONDS)[0]:
                try:
                    named = Path(self.path).stat()
                    if stale or not os.path.samestat(os.fstat(file.fileno()), named):
                        file, stale = self._open(), False
                except FileNotFoundError:
                    time.sleep(_LOOK_SECONDS)
        self._connected = True
        return file

    def _open(self) -> io.FileIO:
        """The old end is closed last: with no reader at all, a new writer would be killed."""
        file = io.FileIO(self.path, opener=lambda path, flags: os.open(path, flags | os.O_NONBLOCK))
        if self._file:
            self._file.close()
        self._file = file
        return file


class LiveStream:
    """After its writer has gone, another call of `chunks` waits for the next, and counts from 0."""

    start, absolute = 0.0, False

    def __init__(self, pipe: Pipe, recording: Recording, name: str, warn: Warn) -> None:
        self._pipe, self._recording, self._warn = pipe, recording, warn
        self._name, self._is_wav = name, name not in RAW_FORMATS
        self._probe: bytes | None = None if self._is_wav else b""  # its first bytes, until checked
        if self._is_wav:
            self._packing, self.sample_rate = self._read_header()
        else:
            self._packing = raw_packing(recording, name, warn)
            self.sample_rate = raw_rate(recording)
        self.is_complex = self._packing.is_complex
        stated = "the header" if self._is_wav else "the name"
        self.metadata = Metadata(
            format="WAV" if self._is_wav else name,
            format_from="`format`" if recording.format else stated,
            rate_from="`sample_rate`" if recording.sample_rate else stated,
            start_from="the wall clock",
        )

    def chunks(self) -> Iterator[Chunk]:
        pipe, index = self._pipe, 0
        if pipe.ended:
            pipe.expect_writer()
            self._probe = self._probe and b""
            if self._is_wav:
                self._read_next_header()
        while not pipe.ended:
            for chunk in self._samples(index):
                index += len(chunk.samples)
                yield chunk
            if not pipe.unread:
                return
            self._read_next_header()

    def close(self) -> None:
        self._pipe.close()

    def _samples(self, index: int) -> Iterator[Chunk]:
        """Up to the end, or to another header: a recorder may restart while the pipe stays open."""
        pipe, size = self._pipe, self._packing.frame_bytes
        held = tail = b""
        while data := pipe.read_some(self._packing.block_bytes):
            recent = tail + data
            header = _header_at(recent) if self._is_wav else None
            if header is not None:
                data, pipe.unread = recent[len(tail) : header], recent[header:] + pipe.unread
            held, tail = held + data, recent[-11:] if self._is_wav else b""
            if index == 0 and _header_at(held[:12]) == 0:
                raise InputError(f'{pipe.name}: this is WAV, not raw; set format = "wav"')
            self._check_format(data)
            if frames := len(held) // size:
                yield Chunk(index, self._packing.decode(held))
                index, held = index + frames, held[frames * size :]
            if header is not None:
                return
        whole_frames(pipe.name, len(held), size, self._warn)

    def _check_format(self, data: bytes) -> None:
        if self._probe is not None:
            self._probe += data
            if len(self._probe) >= PROBE_BYTES:
                if doubt := misread([self._probe[:PROBE_BYTES]], self._name):
                    self._warn(f"{self._pipe.name}: {doubt}")
                self._probe = None

    def _read_header(self) -> tuple[Packing, float]:
        """Its length is ignored: a recorder cannot know it."""
        pipe, recording = self._pipe, self._recording
        try:
            header = read_wav_header(pipe.read, pipe.name)
        except InputError as error:
            raise HeaderCutShortError(str(error)) if pipe.ended else error from None
        packing = header.packing(pick_channels(recording, header.channels, self._warn))
        if packing is None:
            raise InputError(f"{pipe.name}: live WAV must be PCM or float; try `arecord -f S16_LE`")
        return packing, settle_rate(recording, header.sample_rate)

    def _read_next_header(self) -> None:
        with contextlib.suppress(HeaderCutShortError):
            self._packing, rate = self._read_header()
            if rate != self.sample_rate:
                raise RunError(
                    f"{self._pipe.name}: the sample rate went from {self.sample_rate:g} to "
                    f"{rate:g} Hz; the node must be started again"
                )


def _header_at(data: bytes) -> int | None:
    at = data.find(b"WAVE", 8)
    while at >= 0 and data[at - 8 : at - 4] not in WAV_MARKS:
        at = data.find(b"WAVE", at + 1)
    return at - 8 if at >= 0 else None


def open_live(recording: Recording, warn: Warn) -> LiveStream:
    """Returns at once for a raw format. For WAV it waits for the header."""
    pipe = Pipe(recording.path)
    name = recording.format or format_in_name(Path(recording.path)) or "wav"
    if name not in LIVE_FORMATS:
        raise InputError(
            f"{pipe.name}: {name} cannot be read live; use one of {', '.join(LIVE_FORMATS)}"
        )
    try:
        return LiveStream(pipe, recording, name, warn)
    except InputError:
        pipe.close()
        raise
