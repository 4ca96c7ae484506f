"""Columns of numbers to CSV text and back, a whole array at a time.

Python takes a microsecond to format a row, and a simulation decides several in that time. Here a
column of text is a matrix of bytes with a row for each value, padded anywhere with zeros.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sensemble.laws import Floats

Text = NDArray[np.uint8]
Integers = NDArray[np.int64]

_ZERO = ord("0")
_WIDEST_FIELD = 256


def joined(columns: Sequence[Text | bytes]) -> bytes:
    """Each row's pieces side by side. Plain bytes are the same in every row."""
    parts = [np.frombuffer(each, np.uint8) if isinstance(each, bytes) else each for each in columns]
    rows = max(len(part) for part in parts if part.ndim == 2)
    # As fields of one record, each piece is copied whole and not byte by byte.
    table = np.empty(rows, [("", f"V{part.shape[-1]}") for part in parts])
    for name, part in zip(table.dtype.names or (), parts, strict=True):
        table[name] = part.view(table.dtype[name])[..., 0]
    return table.tobytes().replace(b"\0", b"")


def integers(values: Integers) -> Text:
    """As `str` gives them, from 0 up."""
    width, shortest = len(str(values.max())), len(str(values.min()))
    text = _padded(values, width)
    for place in range(shortest, width):
        text[values < 10**place, width - 1 - place] = 0
    return text


def decimals(values: Floats) -> list[Text | bytes]:
    """As `repr` gives them. It is quick for short decimals from 0 up, such as times."""
    # Up to 15 digits, the shortest text that gives a double back is the decimal it was made from.
    if not np.any((values < 1e-4) & (values != 0)):
        for places in range(1, 10):
            scaled = np.rint(values * 10.0**places)
            if scaled.max() < 1e15 and np.array_equal(scaled / 10.0**places, values):
                whole = (units := scaled.astype(np.int64)) // 10**places
                part = units - whole * 10**places
                fraction = _padded(part, places)
                for place in range(1, places):
                    fraction[part % 10**place == 0, -place] = 0
                return [integers(whole), b".", fraction]
    return [_texts(list(map(repr, values.tolist())))]


def few(values: NDArray[Any], form: Callable[[Any], str]) -> Text:
    """For values that recur, as the sums of a few bits do: each is formatted once."""
    distinct = np.unique(values)
    return _texts(list(map(form, distinct.tolist()))).take(distinct.searchsorted(values), axis=0)


def _texts(texts: list[str]) -> Text:
    return np.array(texts, "S").view(np.uint8).reshape(len(texts), -1)


def _padded(values: Integers, width: int) -> Text:
    groups = np.empty((len(values), -(-width // 4)), np.uint32)
    for column in reversed(range(groups.shape[1])):
        higher = values // 10_000
        groups[:, column], values = _four_digits().take(values - 10_000 * higher), higher
    return groups.view(np.uint8)[:, -width:]


@cache
def _four_digits() -> NDArray[np.uint32]:
    digits = np.arange(10_000)[:, None] // [1_000, 100, 10, 1] % 10 + _ZERO
    return digits.astype(np.uint8).view(np.uint32).ravel()


class Fields:
    """Whole lines of CSV without quotes. Anything that is not as asked raises ValueError."""

    def __init__(self, lines: bytes, count: int) -> None:
        self._bytes = np.frombuffer(lines + bytes(_WIDEST_FIELD), np.uint8)
        # The comma and the line end both sort before every character of a number but "+".
        marks = np.flatnonzero(self._bytes[: len(lines)] <= ord(","))
        if b"+" in lines:
            marks = marks[self._bytes[marks] != ord("+")]
        self._ends = marks.reshape(-1, count)
        expected = np.frombuffer(b"," * (count - 1) + b"\n", np.uint8)
        if not np.all(self._bytes.take(self._ends) == expected):
            raise ValueError("a line has other fields")

    def integers(self, column: int) -> Integers:
        starts, ends = self._starts(column), self._ends[:, column]
        lengths, values = ends - starts, np.zeros(len(ends), np.int64)
        if not 1 <= lengths.min() <= lengths.max() <= 18:
            raise ValueError("not a count")
        for place in range(lengths.max(), 0, -1):
            digits = (self._bytes.take(ends - place) - np.uint8(_ZERO)) * (lengths >= place)
            if digits.max() > 9:
                raise ValueError("not a count")
            values = 10 * values + digits
        return values

    def distinct(self, first: int, last: int) -> tuple[list[bytes], Integers]:
        """The different texts of these adjacent columns, and which of them each line has."""
        starts = self._starts(first)
        lengths = self._ends[:, last] - starts
        width = int(lengths.max()) // 8 * 8 + 8
        if width > _WIDEST_FIELD:
            raise ValueError("too long")
        text = sliding_window_view(self._bytes, width)[starts]
        text *= np.tri(width, k=-1, dtype=np.uint8).take(lengths, axis=0)
        hashes = np.zeros(len(text), np.uint64)
        for word in text.view(np.uint64).T:
            hashes = (hashes ^ (hashes >> np.uint64(29)) ^ word) * np.uint64(0x9E3779B97F4A7C15)
        kinds = np.unique(hashes)
        which = kinds.searchsorted(hashes)
        examples = np.empty(len(kinds), np.int64)
        examples[which] = np.arange(len(which))
        return text[examples].view(f"S{width}").ravel().tolist(), which

    def _starts(self, column: int) -> Integers:
        before = self._ends[:, column - 1] if column else np.append(-1, self._ends[:-1, -1])
        return before + 1
