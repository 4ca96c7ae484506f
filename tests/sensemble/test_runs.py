import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sensemble.schemes.frames import Frames
from sensemble.schemes.packing import pack_cells, unpack_cells
from sensemble.schemes.runs import RunCode, best_shift

layers = st.lists(st.tuples(st.integers(0, 7), st.integers(1, 60)), min_size=1, max_size=2)
codes = st.builds(
    lambda n, pairs: RunCode(n, *zip(*pairs, strict=True)), st.integers(8, 64), layers
)
cuts = st.lists(st.integers(1, 70), min_size=1, max_size=4).map(
    lambda n: np.cumsum([0, *n]).tolist()
)


def surviving(cells, code):
    """One frame, an entry at a time, counting the bits that each would take."""
    bits = len(cells) * sum(code.slots) // code.windows // 8 * 8
    ends = [math.ceil(bits * int(total) / sum(code.slots)) for total in np.cumsum([0, *code.slots])]
    sent, listed = [0] * len(cells), range(len(cells))
    for layer, (shift, (low, high)) in enumerate(zip(code.shifts, pairwise(ends), strict=True)):
        room, run, kept = high - low, 0, []
        for window in listed:
            if cells[window] > layer:
                room, run = room - (run // 2**shift + 1 + shift), -1
                if room >= 0:
                    kept.append(window)
                    sent[window] += 1
            run += 1
        listed = kept
    return sent, bits


@given(codes, cuts, st.integers(0, 2**32), st.sampled_from([0.0, 0.05, 0.3, 1.0]))
def test_a_frame_keeps_its_start_within_its_bits_whatever_it_holds(code, cuts, seed, density):
    cells = np.random.default_rng(seed).binomial(len(code.slots), density, cuts[-1]).astype("u1")
    payload, lowered = code.encode(cells, cuts)
    frames = [surviving(cells[a:b], code) for a, b in pairwise(cuts)]
    expected = np.concatenate([sent for sent, _ in frames])
    assert np.array_equal(code.decode(payload, cuts), expected)
    assert 8 * len(payload) == sum(bits for _, bits in frames)
    assert lowered == np.count_nonzero(expected < cells)
    assert payload == b"".join(code.encode(cells[a:b], [0, b - a])[0] for a, b in pairwise(cuts))


@given(codes, cuts, st.data())
def test_any_bytes_give_cells_or_are_refused(code, cuts, data):
    size = len(code.encode(np.zeros(cuts[-1], "u1"), cuts)[0])
    payload = data.draw(st.binary(min_size=size, max_size=size))
    cells = code.decode(payload, cuts)
    assert cells is None or (len(cells) == cuts[-1] and cells.max() <= len(code.slots))
    assert code.decode(payload + b"\0", cuts) is None


def test_an_entry_beyond_its_frame_is_refused():
    code = RunCode(8, (2,), (8,))
    assert code.decode(bytes([0b01000011]), [0, 8]).tolist() == [0] * 7 + [1]
    assert code.decode(bytes([0b00100000]), [0, 8]) is None


@pytest.mark.parametrize("density", [0.003, 0.02, 0.1, 0.3])
def test_a_few_percent_over_the_entropy_is_enough(density):
    cells = (np.random.default_rng(0).random(32_768) < density).astype("u1")
    entropy = len(cells) * stats.entropy([cells.mean(), 1 - cells.mean()], base=2)
    code = RunCode(len(cells), (int(best_shift(np.array(density))),), (int(1.03 * entropy),))
    assert code.encode(cells, [0, len(cells)])[1] == 0


@given(st.integers(1, 50), st.integers(1, 50), st.integers(0, 2**62), st.integers(1, 120))
def test_frames_tile_the_windows_and_end_with_each_span(span, longest, first, count):
    frames = Frames(span, math.ceil(span / longest))
    found = {frames.around(window) for window in range(first, first + count)}
    starts = sorted(max(frame.start - first, 0) for frame in found)
    assert frames.cuts(range(first, first + count)) == [*starts, count]
    for frame in found:
        assert frames.shortest <= len(frame) <= frames.longest <= longest
        assert frame[0] // span == frame[-1] // span


@given(st.integers(1, 8), st.lists(st.integers(0, 255), min_size=1))
def test_whole_bits_take_exactly_their_bits(bits, values):
    cells = np.array(values, np.uint8) >> (8 - bits)
    payload, text = pack_cells(cells, bits), "".join(f"{cell:0{bits}b}" for cell in cells)
    size = math.ceil(len(cells) * bits / 8)
    assert payload == int(text.ljust(8 * size, "0"), 2).to_bytes(size)
    assert np.array_equal(unpack_cells(payload, bits, len(cells)), cells)
    assert unpack_cells(payload + b"\0", bits, len(cells)) is None
