"""What recorders and SDR programs write into a sound file: above all, when it starts."""

import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, BinaryIO

from sensemble.node.readers.options import unix_of
from sensemble.node.readers.wav_header import WavHeader, pieces
from sensemble.recording import Recording, utc
from sensemble.tables.dates import DAY, WEEK, Stamp, has_clock, read_date
from sensemble.tables.text import Warn

_MOST_CHUNKS, _MOST_BYTES = 64, 1 << 20  # looked at, and read of each
_AUDIOMOTH = re.compile(r"Recorded at ([\d:.]+) (\d\d/\d\d/\d{4}) \((UTC[-+:\d]*)\)")
# The keys of FLAC comments, and of WAV's INFO list, that may hold the start.
_START_KEYS = ("recordingstart", "timestamp", "creation_time", "date", "icrd")
_GPS_EPOCH = 315_964_800
_GPS_AHEAD = 18  # of UTC, since 2017
_CLOCK = "the recorder's clock"
_AGREE_SECONDS = 300  # Two clocks of one recorder may be this far apart.


@dataclass(frozen=True)
class Tags:
    starts: dict[str, Stamp] = field(default_factory=dict)  # by source, the most trusted first
    gps_start: float | None = None  # in seconds of the GPS week
    rate: float | None = None  # before time expansion
    centre: float | None = None
    iq: bool = False
    audiomoth: bool = False
    triggered: bool = False  # as the comment has it, even once the file is expanded


def wav_tags(file: BinaryIO, header: WavHeader) -> Tags:
    bodies: dict[bytes, bytes] = {}
    for piece in islice(pieces(file, header), _MOST_CHUNKS):
        if piece.tag != b"data":
            file.seek(piece.offset)
            body = file.read(min(piece.size, _MOST_BYTES))
            bodies.setdefault(body[:4] if piece.tag == b"LIST" else piece.tag, body)
    info = {
        tag.decode("latin-1").lower(): _text(body)
        for tag, body in _entries(bodies.get(b"INFO", b"")[4:], "<4sI", 2)
    }
    guano = _pairs(_text(bodies.get(b"guan", b"")).splitlines(), ":")
    wamd = dict(_entries(bodies.get(b"wamd", b""), "<HI", 1))
    auxi, centre = _auxi(bodies.get(b"auxi", b""))
    comments = text_tags(info)
    starts = {
        "the GUANO chunk": _stamp(guano.get("timestamp", "")),
        "the wamd chunk": _stamp(_text(wamd.get(5, b""))),
        "the auxi chunk": auxi,
        "the bext chunk": _bext(bodies.get(b"bext", b""), header.sample_rate),
        _CLOCK: _bext(bodies.get(b"bext", b""), 0),
        "the iXML chunk": _ixml(_text(bodies.get(b"iXML", b"")), header.sample_rate),
    }
    expansion = _number(guano.get("te")) or int.from_bytes(wamd.get(15, b"")[:2], "little")
    rate = _number(guano.get("samplerate")) or expansion * header.sample_rate
    return replace(
        comments,
        starts={source: stamp for source, stamp in starts.items() if stamp} | comments.starts,
        rate=rate if expansion > 1 else None,
        centre=centre,
        iq=b"kiwi" in bodies or bool(centre),
        audiomoth=comments.audiomoth or guano.get("model", "").startswith("AudioMoth"),
    )


def flac_tags(file: BinaryIO) -> Tags:
    """The comments, from the blocks that precede the sound. Empty for any other format."""
    last = file.read(4) != b"fLaC"
    while not last and len(head := file.read(4)) == 4:
        last, size = head[0] > 127, int.from_bytes(head[1:], "big")
        if head[0] & 127 == 4:
            body = file.read(size)
            after_vendor = 8 + int.from_bytes(body[:4], "little")
            comments = [_text(text) for _, text in _entries(body[after_vendor:], "<0sI", 1)]
            return text_tags(_pairs(comments, "="))
        file.seek(size, 1)
    return Tags()


def text_tags(comments: Mapping[str, str]) -> Tags:
    """From comments with lower-case keys."""
    text = "\n".join(comments.values())
    starts = {f"the {key.upper()} comment": _stamp(comments.get(key, "")) for key in _START_KEYS}
    if found := _AUDIOMOTH.search(text):
        starts = {"AudioMoth's comment": _stamp(f"{found[2]} {found[1]} {found[3]}")} | starts
    dated = {source: stamp for source, stamp in starts.items() if stamp}
    return Tags(
        dated, audiomoth="AudioMoth" in text, triggered=bool(re.search("threshold|trigger", text))
    )


def _text(body: bytes) -> str:
    """SDR Console writes UTF-16, which is ASCII once its zeros are gone."""
    return body.replace(b"\0", b"").decode("utf-8", "replace")


def _pairs(lines: list[str], mark: str) -> dict[str, str]:
    parts = (line.partition(mark) for line in lines)
    return {key.strip().lower(): value.strip() for key, _, value in parts}


def _entries(body: bytes, head: str, align: int) -> Iterator[tuple[Any, bytes]]:
    """Entries that each have a key, a length and a value."""
    at, size = 0, struct.calcsize(head)
    while at + size <= len(body):
        key, length = struct.unpack_from(head, body, at)
        yield key, body[at + size : at + size + length]
        at += size + length + length % align


def _number(text: str | None) -> float:
    return float(text) if text and re.fullmatch(r"\d{1,15}(\.\d*)?", text) else 0.0


def _stamp(text: str) -> Stamp | None:
    """A date alone is no start. Of those with the year last, only AudioMoth's get here."""
    if has_clock(text) and (re.match(r"\d{4}", text) or re.match(r"\S+ \S+ UTC", text)):
        with suppress(ValueError):
            return read_date(text, "dmy")
    return None


def _auxi(body: bytes) -> tuple[Stamp | None, float | None]:
    """SpectraVue's chunk, which HDSDR, SDRuno and SDR# write too; or SDR Console's XML."""
    if "<?xml" in (text := _text(body))[:9]:
        values = dict(re.findall(r'(\w+)="([^"]*)"', text))
        start = _number(values.get("UTCSeconds"))
        return Stamp(start, 0) if start else None, _number(values.get("RadioCenterFreq"))
    if len(body) < 36:
        return None, None
    year, month, _, day, hour, minute, second, part, centre = struct.unpack_from("<8H16xI", body)
    return _stamp(f"{year}-{month}-{day} {hour}:{minute}:{second}.{part:03}"), centre


def _bext(body: bytes, rate: int) -> Stamp | None:
    return _broadcast(
        _text(body[320:330]), _text(body[330:338]), int.from_bytes(body[338:346], "little"), rate
    )


def _ixml(text: str, rate: int) -> Stamp | None:
    values = dict(re.findall(r"<(\w+)>([^<]*)</", text))
    low, high = (
        _number(
            values.get(f"BWF_TIME_REFERENCE_{long}")
            or values.get(f"TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_{short}")
        )
        for long, short in (("LOW", "LO"), ("HIGH", "HI"))
    )
    day, clock = (values.get(f"BWF_ORIGINATION_{part}", "") for part in ("DATE", "TIME"))
    return _broadcast(day, clock, low + high * 2**32, rate)


def _broadcast(day: str, clock: str, since_midnight: float, rate: int) -> Stamp | None:
    """The count of samples is the finer time, unless it is a timecode that ignores the clock."""
    stamp = _stamp(f"{re.sub(r'[^0-9]', '-', day)} {re.sub(r'[^0-9]', ':', clock)}")
    if not (stamp and since_midnight):
        return stamp
    unset = stamp.wall % DAY == 0
    if not rate:
        return None if unset else stamp
    ahead = (since_midnight / rate - stamp.wall + DAY / 2) % DAY - DAY / 2
    if abs(ahead) < _AGREE_SECONDS:
        return Stamp(stamp.wall + ahead)
    return Stamp(stamp.wall + since_midnight / rate) if unset else stamp


def settle_start(
    recording: Recording, tags: Tags, named: Stamp | None, warn: Warn
) -> tuple[float | None, str]:
    """The Unix time of the first sample, and its source. The content outranks the name."""
    starts = tags.starts | ({"the name": named} if named else {})
    if not starts:
        return None, ""
    source, stamp = next(iter(starts.items()))
    # A timecode of 29.97 or 23.976 frames a second is up to 86 s from the clock.
    for other in ("the name", _CLOCK):
        if other in starts and not _same_moment(stamp, starts[other]):
            warn(
                f"{recording.path}: {source} gives the start as {utc(stamp.wall)[:-4]}, and "
                f"{other} as {utc(starts[other].wall)[:-4]}; the first is used, and `start` "
                "overrules it"
            )
            break
    # One source may give the finer time, and another the zone.
    if named and stamp.wall % 1 == 0 and (named.wall - stamp.wall) % 900 < 1:
        stamp = stamp._replace(wall=stamp.wall + named.wall % 1)
    zoned = [
        each for each in starts.values() if each.offset is not None and _same_moment(stamp, each)
    ]
    if stamp.offset is None and zoned:
        stamp = stamp._replace(offset=900 * round((stamp.wall - zoned[0].unix(None)) / 900))
    start = unix_of(stamp, recording, warn)
    if tags.gps_start is not None:  # It lacks the week.
        ahead = (_GPS_EPOCH + tags.gps_start - _GPS_AHEAD - start + WEEK / 2) % WEEK - WEEK / 2
        if abs(ahead) < DAY:
            return start + ahead, "KiwiSDR's GPS stamps"
    return start, source


def _same_moment(one: Stamp, other: Stamp) -> bool:
    """Whether they agree, but for their zones."""
    if one.offset is not None and other.offset is not None:
        return abs(one.unix(None) - other.unix(None)) < 5
    apart = abs(one.wall - other.wall)
    return apart < 15 * 3600 and abs((apart + 450) % 900 - 450) < 5
