"""Find the boundaries of miniSEED records, so that ObsPy can decode a file piece by piece."""

import re
from collections.abc import Iterator
from io import BufferedIOBase
from typing import BinaryIO

PIECE_BYTES = 1 << 18
_ALIGNMENT = 128  # Every record's length is a multiple of this.
_LONGEST_RECORD = 1 << 20
# Sequence number, quality, four codes, a year from 1792 to 2303 in either byte order, a day,
# and a valid hour, minute and second.
_RECORD = re.compile(
    rb"[0-9 \0]{6}[DRQM][ \0][ -~\0]{12}(?:[\x07\x08].[\0\x01].|.[\x07\x08].[\0\x01])"
    rb"[\0-\x17][\0-\x3b][\0-\x3c]",
    re.DOTALL,
)


def is_miniseed(head: bytes) -> bool:
    return _RECORD.match(head) is not None


def pieces(file: BinaryIO | BufferedIOBase) -> Iterator[tuple[int, bytes]]:
    """Runs of whole records, each with its offset. Records may differ in length."""
    offset, held = 0, b""
    while data := file.read(PIECE_BYTES):
        held += data
        if len(data) < PIECE_BYTES:
            break
        starts = range(len(held) - _ALIGNMENT, 0, -_ALIGNMENT)
        cut = next((at for at in starts if _RECORD.match(held, at)), 0)
        if not cut and len(held) > _LONGEST_RECORD:
            cut = len(held)  # No record is this long, so the bytes are damage.
        if cut:
            yield offset, held[:cut]
            offset, held = offset + cut, held[cut:]
    if held:
        yield offset, held
