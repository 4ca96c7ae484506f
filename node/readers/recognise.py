"""Tell a file's format by its content, and by its name where the content cannot say."""

import re
from pathlib import Path

from sensemble.errors import InputError
from sensemble.node.readers.miniseed import is_miniseed
from sensemble.node.readers.raw import format_in_name
from sensemble.node.readers.traces import GZIP_MARK
from sensemble.tables.text import is_text

HEAD_BYTES = 4096

_SOUND = re.compile(
    rb"(RIFF|RIFX|RF64|BW64)....WAVE|fLaC|OggS|FORM....AIF|riff\.\x91|caff|\.snd|ID3[\x02-\x04]\0",
    re.DOTALL,
)
_ARCHIVE = re.compile(rb"PK\x03\x04|BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\xd0\xcf\x11\xe0")
# Seismic files that begin with text, and would pass for tables.
_SEISMIC_TEXT = re.compile(
    rb"""
      \ATIMESERIES[ ]\S+,[ ]\d+[ ]samples            # SLIST, TSPAIR
    | \ADELTA:[ ] | \A43981[ ]\d+[ ]\d+\r?$          # Seismic Handler: ASCII, Q
    | ^WID[12][ ] | ^XW01                            # GSE
    | \AOrigin[ ]Time[ ]+\d{4}/                      # K-NET
    | \A\d{6}V[ ]0                                   # full SEED
    | \A(?:(?:[ \t]*[-+.\deE]++){5}[ \t\r]*\n){14}[-\d\s]*-12345\s  # alphanumeric SAC
    """,
    re.MULTILINE | re.VERBOSE,
)


def recognise(path: Path, head: bytes) -> str | None:
    """A name from FORMATS, or None for binary data that only ObsPy may know."""
    if path.suffix.lower() in (".sigmf", ".sigmf-meta", ".sigmf-data"):
        return "sigmf"
    if _SOUND.match(head):
        return "wav"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if is_miniseed(head) or _SEISMIC_TEXT.search(head) or path.suffix.lower() == ".wfdisc":
        return "seismic"
    if head.startswith(GZIP_MARK):
        return None
    if _ARCHIVE.match(head):
        raise InputError(f"{path}: this is an archive or a workbook; unpack it, or save it as CSV")
    if raw := format_in_name(path):
        return raw
    return "csv" if is_text(head) else None
