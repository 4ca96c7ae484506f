import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sensemble.fusion.storage import digits


def lines(*columns):
    return digits.joined([*columns, b"\n"]).decode().splitlines()


@settings(derandomize=True, max_examples=60)
@given(st.lists(st.integers(0, 2**62) | st.integers(0, 20_000), min_size=1))
def test_integers_read_as_python_prints_them(values):
    assert lines(digits.integers(np.array(values))) == list(map(str, values))


@pytest.mark.parametrize("seconds", [1.0, 0.1, 0.25, 1 / 3, 0.0106666, 2e-6, 1e-4, 3_600.0, 1e7])
@pytest.mark.parametrize("first", [0, 99_900, 10**8, 10**12])
def test_times_read_as_python_prints_them(seconds, first):
    times = np.round(np.arange(first, first + 300) * seconds, 9)
    assert lines(*digits.decimals(times)) == list(map(repr, times.tolist()))


def test_fields_are_those_that_split_gives():
    rng = np.random.default_rng(0)
    texts = [repr(x) for x in (rng.normal(size=40) * 10.0 ** rng.integers(-30, 30, 40)).tolist()]
    rows = [(str(7**k % 10**k), *rng.choice([*texts, ""], 2)) for k in list(range(1, 18)) * 30]
    fields = digits.Fields("".join(",".join(row) + "\n" for row in rows).encode(), 3)
    distinct, which = fields.distinct(1, 2)
    assert fields.integers(0).tolist() == [int(row[0]) for row in rows]
    assert [distinct[k].decode() for k in which] == [",".join(row[1:]) for row in rows]
