"""A code for rare cells that gives every frame a fixed number of bits.

It has a layer for each edge. The first lists the windows that passed the first edge, and the
second lists which of those passed the second. A layer is a Rice code of the runs between its
entries: a run r is r >> shift zeros and a one, written from the front of the layer's slot, and
the low `shift` bits of r, written from its back. Entries go in order until the two ends would
meet. The rest are left out, which sends their windows as a lower cell.

That is within a few percent of the entropy. Unlike an arithmetic code it needs no bits to end on,
is all in integers, and codes many frames in each pass over an array.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sensemble.decision.quantizer import Cells
from sensemble.laws import Floats

Ints = NDArray[np.intp]


@dataclass(frozen=True)
class RunCode:
    """Each layer's shift, and the bits of its slot in a frame of `windows` windows."""

    windows: int
    shifts: tuple[int, ...]
    slots: tuple[int, ...]

    def encode(self, cells: Cells, cuts: Sequence[int]) -> tuple[bytes, int]:
        """The frames between these cuts, and how many windows they had to lower."""
        bounds, size = self._layout(cuts)
        stream, starts = np.zeros(size, np.uint8), np.array(cuts)
        unsent = int(np.count_nonzero(cells))
        for layer, shift in enumerate(self.shifts):
            entries = np.flatnonzero(cells > layer)
            entries = _write(stream, entries, starts, bounds[layer], bounds[layer + 1], shift)
            cells, starts = cells[entries], np.searchsorted(entries, starts)
            unsent -= int(np.count_nonzero(cells == layer + 1))
        return np.packbits(stream).tobytes(), unsent

    def decode(self, payload: bytes, cuts: Sequence[int]) -> Cells | None:
        """None if the length is wrong, or an entry lies beyond its frame."""
        bounds, size = self._layout(cuts)
        if 8 * len(payload) != size:
            return None
        stream, starts = np.unpackbits(np.frombuffer(payload, np.uint8)), np.array(cuts)
        ones = np.flatnonzero(stream.view(bool))
        cells, windows = np.zeros(cuts[-1], np.uint8), None
        for layer, shift in enumerate(self.shifts):
            entries = _read(stream, ones, starts, bounds[layer], bounds[layer + 1], shift)
            if entries is None:
                return None
            windows = entries if windows is None else windows[entries]
            cells[windows], starts = layer + 1, np.searchsorted(entries, starts)
        return cells

    def _layout(self, cuts: Sequence[int]) -> tuple[Ints, int]:
        """Where each layer (row) of each frame starts and the last stops; and the bits in all.

        A frame of another length gets the whole bytes of its share, so nothing is ever padded.
        """
        total = sum(self.slots)
        sizes = np.diff(cuts) * total // (8 * self.windows) * 8
        shares = -(-np.multiply.outer(np.cumsum([0, *self.slots]), sizes) // total)
        return np.cumsum(sizes) - sizes + shares, int(sizes.sum())


def best_shift(density: Floats) -> Floats:
    """The shift that gives the shortest code when this share of a list are entries."""
    golden = (np.sqrt(5) - 1) / 2
    return np.asarray(np.maximum(np.ceil(np.log2(np.log(golden) / np.log1p(-density))), 0))


def chance_of_room(
    window: Floats, listed: Floats, passing: Floats, slot: Floats, shift: Floats
) -> Floats:
    """The chance that a layer can still take an entry for this window of its frame.

    Of all windows, a share `listed` are in the list that it codes, and `passing` are entries.
    The n-th entry, at place p of the list, ends at bit n·(shift + 1) + p/step, less what the n
    entries and their remainders hold. That sets the most that fit, give or take one.
    """
    step, passing = 2.0**shift, np.clip(passing, 1e-12, 1)
    density = np.clip(passing / np.maximum(listed, 1e-12), 1e-9, 1 - 1e-9)
    held = 1 / (step * density) - 1 / np.expm1(np.minimum(-step * np.log1p(-density), 99))
    each = np.maximum(shift + 1 - held, 1e-6)
    most = (slot + 0.5 - (window * listed + 1) / step) / each
    last = np.clip(np.round(most), 1, np.maximum(slot // (shift + 1), 1))
    fits = special.ndtr((most - last) * each / np.sqrt(last * (1 - step**-2) / 12 + 1e-9))

    def fewer_before(entries: Floats) -> Floats:
        more = special.betainc(np.maximum(entries, 1), np.maximum(window - entries + 1, 1), passing)
        return np.where(entries > window, 1.0, 1 - more) * (entries > 0)

    room = fits * fewer_before(last) + (1 - fits) * fewer_before(last - 1)
    return np.where(shift == 0, window * listed < slot, room * (slot > shift))


def _write(stream: Cells, entries: Ints, starts: Ints, low: Ints, high: Ints, shift: int) -> Ints:
    """Fill the slots from `low` to `high`, one for each frame. Return the entries that fitted."""
    counts = np.diff(np.searchsorted(entries, starts))
    runs = _steps(entries, starts[:-1], counts)
    front = _totals((runs >> shift) + 1, low, counts)
    back = _remainders_at(high, counts, shift)
    fits = front < back
    front, back, runs = front[fits], back[fits], runs[fits]
    stream[front] = 1
    for place in range(shift):
        stream[back + place] = runs >> place & 1
    return entries[fits]


def _read(
    stream: Cells, ones: Ints, starts: Ints, low: Ints, high: Ints, shift: int
) -> Ints | None:
    """A one among the remainders is told from an entry's because its own would have no room."""
    before = np.searchsorted(ones, low)
    counts = np.searchsorted(ones, high) - before
    front = ones[np.repeat(before, counts) + _ranks(counts)]
    back = _remainders_at(high, counts, shift)
    fits = front < back
    front, back = front[fits], back[fits]
    counts = np.searchsorted(front, high) - np.searchsorted(front, low)
    runs = _steps(front, low, counts) << shift
    for place in range(shift):
        runs |= stream[back + place].astype(np.intp) << place
    entries = _totals(runs + 1, starts[:-1], counts)
    return None if np.any(entries >= np.repeat(starts[1:], counts)) else entries


def _ranks(counts: Ints) -> Ints:
    """Each entry's number within its frame, given how many each frame has."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _remainders_at(high: Ints, counts: Ints, shift: int) -> Ints:
    return np.repeat(high, counts) - shift * (_ranks(counts) + 1)


def _steps(places: Ints, origins: Ints, counts: Ints) -> Ints:
    """How many places lie empty before each of these, since the last or its frame's origin."""
    previous = np.concatenate(([-1], places))[:-1]
    return np.asarray(places - np.maximum(previous + 1, np.repeat(origins, counts)))


def _totals(lengths: Ints, origins: Ints, counts: Ints) -> Ints:
    """The last place of each length, when each frame's are laid end to end from its origin."""
    ends = np.concatenate(([0], np.cumsum(lengths)))
    return np.asarray(ends[1:] + np.repeat(origins - 1 - ends[np.cumsum(counts) - counts], counts))
