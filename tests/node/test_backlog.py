import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sensemble.node.backlog import Backlog
from sensemble.node.sensing.source import StatisticBlock

blocks = st.lists(st.tuples(st.integers(0, 2), st.lists(st.booleans(), min_size=1)), min_size=1)


@given(blocks, st.integers(0, 20))
def test_the_backlog_agrees_with_a_plain_array(blocks, first):
    backlog, plain = Backlog(), []
    for skipped, held in blocks:
        plain += [np.nan] * skipped
        values = np.where(held, np.arange(len(held)) + len(plain), np.nan)
        backlog.store(StatisticBlock(len(plain), values))
        plain += values.tolist()
    backlog.discard_before(first)

    read, gaps = [], []
    while (at := first + len(read)) < len(plain):
        taken = backlog.take(at, len(plain))
        gaps += [(at, at + taken)] if isinstance(taken, int) else []
        read += [np.nan] * taken if isinstance(taken, int) else taken.tolist()
    assert np.array_equal(read, plain[first:], equal_nan=True)
    assert backlog.gaps(first, 3) == gaps[:3]
