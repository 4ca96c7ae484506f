import re

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sensemble.fusion.events import EventMerger


@given(st.lists(st.lists(st.booleans(), min_size=1), min_size=1), st.integers(0, 3))
def test_events_do_not_depend_on_how_the_windows_are_batched(batches, gap):
    merger, events, text = EventMerger(gap), [], ""
    for batch in batches:
        events += merger.add(
            len(text), np.array(batch), len(text) + np.arange(len(batch), dtype=float)
        )
        text += "".join("01"[alarm] for alarm in batch)
    events += merger.close()
    runs = re.finditer(f"1(0{{0,{gap}}}1)*", text)
    expected = [(run.start(), run.end() - 1, run[0].count("1"), run.end() - 1) for run in runs]
    assert [(e.first, e.last, e.alarms, e.peak) for e in events] == expected


def test_an_event_is_given_as_soon_as_no_alarm_could_extend_it():
    merger = EventMerger(2)
    closed = [len(merger.add(w, np.array([w == 0]), np.ones(1))) for w in range(5)]
    assert closed == [0, 0, 0, 1, 0]
