"""Tell a file's format by its content, and by its name where the content cannot say."""

import re
from pathlib import Path

from sensemble.errors import InputError
from sensemble.node.readers.miniseed import is_miniseed
from sensemble.node.readers.names import read_name
from sensemble.node.readers.traces import GZIP_MARK
from sensemble.tables.text import is_text

HEAD_BYTES = 4096

_SOUND = re.compile(
    rb"(RIFF|RIFX|RF64|BW64)....WAVE|fLaC|OggS|FORM....AIF|riff\.\x91|caff|\.snd|ID3[\x02-\x04]\0",
    re.DOTALL,
)
# Formats that are not read: how each begins, what it is, and what to do.
_UNREAD = {
    rb"PK\x03\x04|BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\xd0\xcf\x11\xe0|7z\xbc\xaf|Rar!\x1a": (
        "an archive or a workbook; unpack it, or save it as CSV"
    ),
    rb"MATLAB \d\.\d MAT": "a MATLAB file; save the samples with writematrix, or as .npy",
    rb"\x89HDF\r\n|CDF[\x01\x02\x05]\0": "HDF5 or netCDF; save one variable as .npy or CSV",
    rb"PAR1\x15|ARROW1|SQLite format 3": "a database or a data frame; export it as CSV",
    rb"TDS[mh].\0\0\0": "LabVIEW's TDMS; export it as CSV, or with npTDMS as .npy",
    rb'"TOB[123]"': "a Campbell binary table; convert it to TOA5 with CardConvert",
    rb"ZIQ[_2]": "SatDump's compressed I/Q; convert it to cs16 or cf32 with SatDump",
    rb"BLUEEEEI|BLUEIEEE": "a MIDAS Blue file; convert it to SigMF",
    rb"wvpk|MAC \x96|....ftyp|\x1aE\xdf\xa3": "compressed sound or video; use FFmpeg to make a WAV",
    rb"0 {7}.{160}\d\d\.\d\d\.\d{4}\.|\xffBIOSEMI": "EDF or BDF; export one channel as CSV",
    rb"Filetype: Flipper|;pulse data": "a list of pulses, not of samples; record the I/Q instead",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the recording with `git lfs pull`",
    rb"(?i:\s*<!doctype html|\s*<html)": "a web page; download the recording itself",
}
_UNREAD_EXTENSIONS = {
    "sigmf-collection": "a SigMF collection; give each of its .sigmf-meta files a node of its own",
    "wac w4v": "Wildlife Acoustics' compressed sound; convert it to WAV with Kaleidoscope",
    "sud": "a SoundTrap's compressed sound; extract the WAV with SoundTrap Host",
    "hobo hproj": "a HOBO logger's own file; export it as CSV with HOBOware",
    "wfm isf psdata": "an oscilloscope's own file; export the waveform as CSV",
    "json jsonl ndjson": "JSON; write the times and samples as CSV",
}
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
    if path.suffix.lower() == ".sdriq":
        return "sdriq"
    if known := _unread(path, head):
        raise InputError(f"{path}: this is {known}")
    if _SOUND.match(head):
        return "wav"
    if path.suffix.lower() == ".wav" and not any(head[:44]):
        raise InputError(
            f"{path}: the WAV header is blank, as when a recorder loses power; leave the file "
            'out, or read it alone with `sample_rate` and a `format` such as "s16le"'
        )
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if is_miniseed(head) or _SEISMIC_TEXT.search(head) or path.suffix.lower() == ".wfdisc":
        return "seismic"
    if head.startswith(GZIP_MARK):
        return None
    return read_name(path).format or ("csv" if is_text(head) else None)


def _unread(path: Path, head: bytes) -> str | None:
    known = [what for mark, what in _UNREAD.items() if re.match(mark, head, re.DOTALL)]
    if not is_text(head) or head.lstrip()[:1] in b"{[":  # A table may have any extension.
        extension = path.suffix[1:].lower()
        known += [what for each, what in _UNREAD_EXTENSIONS.items() if extension in each.split()]
    return known[0] if known else None
