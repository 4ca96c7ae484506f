"""The one place where bytes become text, for scenarios, topologies and CSV recordings."""

import codecs
import io
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from sensemble.errors import InputError

Warn = Callable[[str], None]

MAX_LINE = 1 << 20
_BLOCK = 1 << 16
_LEGACY = "cp1252"
# The UTF-32 marks come first because one of them begins with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Control characters other than white space, escape, and the end-of-file mark of DOS.
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def read_text(
    path: Path, *, limit: int, encoding: str | None = None, warn: Warn | None = None
) -> str:
    """A file of at most `limit` bytes, with "\\n" for every kind of line end.

    A byte-order mark outranks `encoding`. With neither, bytes that are not Unicode are read
    as Windows-1252, and `warn` is told of that guess.
    """
    with open_binary(path) as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit:,} bytes")
    return "".join(_decode(io.BytesIO(data), path, encoding, warn, "strict"))


def read_lines(
    path: Path, *, encoding: str | None = None, warn: Warn | None = None
) -> Generator[list[str], None, None]:
    """The lines of `read_text` without their ends, a few at a time.

    Bytes that are not text become U+FFFD, so they matter only in a field that is used.
    """
    with open_binary(path) as file:
        rest = ""
        for text in _decode(file, path, encoding, warn, "replace"):
            *lines, rest = (rest + text).split("\n")
            yield lines
            if len(rest) > MAX_LINE:
                raise InputError(f"{path}: a line is longer than {MAX_LINE:,} characters")
        if rest:
            yield [rest]


@contextmanager
def open_binary(path: Path) -> Iterator[BinaryIO]:
    """Open a user's file, and report a failure to open or read it as bad input."""
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise unreadable(path, error) from error


def unreadable(path: Path, error: OSError) -> InputError:
    if isinstance(error, FileNotFoundError):
        return InputError(f"{path}: there is no such file")
    if isinstance(error, IsADirectoryError):
        return InputError(f"{path}: this is a folder; name a file")
    return InputError(f"{path}: the file cannot be read: {error.strerror or error}")


def is_text(head: bytes) -> bool:
    """Whether a file that begins with these bytes is text in any encoding."""
    text = head.decode(_marked(head) or _wide(head) or "latin-1", "replace")
    return 200 * len(_CONTROL.findall(text)) <= len(text)  # a remark may hold a stray one


def _marked(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS if head.startswith(mark)), None)


def _wide(head: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, known by being mostly ASCII once decoded."""
    if b"\0" in head:
        for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
            text = head[:4096].decode(name, "replace")
            if 2 * len(text.encode("ascii", "ignore")) > len(text) and not _CONTROL.search(text):
                return name
    return None


def _decoder(path: Path, encoding: str, errors: str) -> codecs.IncrementalDecoder:
    try:
        "a".encode(encoding)  # Unlike a look-up, this refuses codecs that are not for text.
        return codecs.getincrementaldecoder(encoding)(errors)
    except (LookupError, ValueError):
        raise InputError(
            f"{path}: the encoding {encoding!r} is unknown; examples are utf-8, cp1250, shift_jis"
        ) from None


def _decode(
    file: BinaryIO, path: Path, encoding: str | None, warn: Warn | None, errors: str
) -> Iterator[str]:
    ends = io.IncrementalNewlineDecoder(None, translate=True)
    line = 1
    try:
        for piece in _characters(file, path, encoding, warn, errors):
            text = ends.decode(piece.replace("\ufeff", "").replace("\x1a", ""))
            if errors == "replace":
                text = _CONTROL.sub("\ufffd", text)
            elif control := _CONTROL.search(text):
                line += text.count("\n", 0, control.start())
                raise InputError(
                    f"{path}, line {line}: this is binary data, not text; "
                    "save the file as plain text in UTF-8"
                )
            line += text.count("\n")
            yield text
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object.count(b"\n", 0, error.start)
        raise InputError(
            f"{path}, line {line}: the bytes are binary data or text in another encoding; "
            "save the file as UTF-8, or name its `encoding` in the scenario"
        ) from error
    yield ends.decode("", final=True)


def _is_mostly_utf8(data: bytes) -> bool:
    """A stray byte in UTF-8 is damage; reading all of it in a code page would garble the rest."""
    text = data.decode("utf-8", "replace")
    broken = text.count("\ufffd")
    return sum(not character.isascii() for character in text) - broken >= broken


def _characters(
    file: BinaryIO, path: Path, encoding: str | None, warn: Warn | None, errors: str
) -> Iterator[str]:
    block = file.read(_BLOCK)
    known = _marked(block) or encoding or _wide(block)
    decoder = _decoder(path, known or "utf-8", errors)
    # A code page shows only at its first letter outside ASCII, however late that comes.
    undecided = known is None
    while True:
        decoder.errors = "strict" if undecided else errors
        held = decoder.getstate()[0]
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            if not undecided:
                raise
            legacy = not _is_mostly_utf8(error.object)
            decoder = _decoder(path, _LEGACY if legacy else "utf-8", errors)
            text = decoder.decode(held + block, final=not block)
            if warn and legacy and not _CONTROL.search(text):
                warn(
                    f"{path}: the text is not UTF-8 and is read as Windows-1252; "
                    "if names look wrong, save it as UTF-8"
                )
        undecided = undecided and text.isascii()
        yield text
        if not block:
            return
        block = file.read(_BLOCK)
