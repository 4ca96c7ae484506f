import json
import re
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sensemble.decision.field import fuse, held
from sensemble.decision.field_measured import measured_rule, scored
from sensemble.fusion.events import EventFinder
from sensemble.fusion.judge import Decisions
from sensemble.settings import Settings


def rows(batches):
    return [
        row
        for e in batches
        for row in zip(e.first, e.last, e.alarms, e.peak, e.dated, e.sensors, strict=True)
    ]


@given(st.lists(st.lists(st.booleans(), min_size=1), min_size=1), st.integers(0, 3))
def test_events_do_not_depend_on_how_the_windows_are_batched(batches, gap):
    finder, found, text = EventFinder(Settings(1, 0.1, merge_gap=gap)), [], ""
    for batch in batches:
        statistics = len(text) + np.arange(len(batch), dtype=float)
        found.append(finder.add_stored(len(text), np.array(batch), statistics))
        text += "".join("01"[alarm] for alarm in batch)
    runs = re.finditer(f"1(0{{0,{gap}}}1)*", text)
    expected = [(run.start(), run.end() - 1, run[0].count("1"), run.end() - 1) for run in runs]
    assert [row[:4] for row in rows([*found, finder.close()])] == expected


def test_an_event_is_given_as_soon_as_no_alarm_could_extend_it():
    finder = EventFinder(Settings(1, 0.1, merge_gap=2))
    closed = [len(finder.add_stored(w, np.array([w == 0]), np.ones(1))) for w in range(5)]
    assert closed == [0, 0, 0, 1, 0]


TAILS = np.array([0.1, 0.025, 0.01])


def found_in(cells, hold, cuts=(), restart_at=None, target=2e-5):
    settings = Settings(1, target, min_sensors=3)
    rule = measured_rule([scored(-np.log(TAILS), TAILS)] * 4, settings, hold)
    statistics = fuse(rule, [held(row, hold) for row in cells], cells.shape[1])
    plan, finder, found = SimpleNamespace(real=True, hold=hold), EventFinder(settings), []
    bounds = sorted({0, *cuts, cells.shape[1]})
    for a, b in zip(bounds, bounds[1:], strict=False):  # noqa: RUF007
        if a == restart_at:
            saved, finder = json.dumps(finder.saved(), allow_nan=False), EventFinder(settings)
            finder.restore(json.loads(saved))
        part = Decisions(a, statistics[a:b], plan, (0, 1, 2, 3), rule, tuple(cells[:, a:b]))
        found.append(finder.add(part))
    return [*found, finder.close()]


def staggered():
    cells = np.zeros((4, 60), np.uint8)
    cells[[2, 0, 3, 1], [20, 22, 25, 27]] = 3
    return cells


def test_an_event_names_its_sensors_in_order_and_is_dated_by_those_that_raised_it():
    batches = found_in(staggered(), hold=10)
    ((first, last, _, _, dated, sensors),) = rows(batches)
    assert (first, last, dated, sensors) == (25, 31, 22, (2, 0, 3, 1))
    assert batches[0].chance[0] == pytest.approx(0.01**4)


def test_an_open_event_survives_a_restart():
    assert rows(found_in(staggered(), 10, [29], restart_at=29)) == rows(found_in(staggered(), 10))


@given(st.integers(0, 10_000), st.integers(1, 8), st.sets(st.integers(1, 199)))
def test_sensors_and_dates_do_not_depend_on_the_batches(seed, hold, cuts):
    cells = np.random.default_rng(seed).choice(4, (4, 200), p=[0.85, 0.04, 0.04, 0.07])
    whole = rows(found_in(cells.astype(np.uint8), hold))
    assert rows(found_in(cells.astype(np.uint8), hold, cuts)) == whole
    assert all(len(sensors) >= 3 for *_, sensors in whole)
