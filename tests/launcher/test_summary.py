"""The summary as a model, and as it is printed."""

import csv
import json
import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from sensemble import build_scenario, simulate
from sensemble.launcher.cli.table import print_summary
from sensemble.results import read_summary
from tests.support.network import drawn


def printed(summary, capsys):
    print_summary(summary)
    return capsys.readouterr().out


def recorded(samples, **keys):
    nodes = [{"name": f"[b]s{k}", "recording": row} for k, row in enumerate(samples)]
    defaults = {"gain": 1.0, "channel_noise": 0.1, "snr_db": 0.0, "sample_rate": 50.0}
    usual = {"power_budget": 5.0, "false_alarm": 1e-3, "window_seconds": 1.0}
    return build_scenario(**usual | keys, defaults=defaults | {"quiet": [0, 300]}, node=nodes)


def test_a_summary_of_the_first_release_loses_no_key_or_value():
    def within(old, new):
        if isinstance(old, dict):
            return all(within(value, new[key]) for key, value in old.items())
        if isinstance(old, list):
            return all(within(*pair) for pair in zip(old, new, strict=True))
        return old == new

    path = Path(__file__).parents[1] / "stored/format1/summary.json"
    assert within(json.loads(path.read_text()), json.loads(read_summary(path).to_json()))


def test_undecided_windows_and_a_short_run_are_said(capsys):
    result = simulate(drawn(3, fade_every=10), 200)
    assert np.count_nonzero(result.decisions.reporting == 0) == 40
    text = printed(result.summary, capsys)
    assert "40 of 200 windows undecided: no node could afford" in text
    assert "complete" not in text
    assert "NOT complete" in printed(replace(result.summary, complete=False), capsys)
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.summary, copy.events) == (result.summary, result.events)
    assert copy.decisions["window"] is copy.decisions.window


def test_a_simulations_events_are_stored_as_they_are_returned(tmp_path):
    events = simulate(drawn(4), 3_000, out=tmp_path).events
    rows = list(csv.DictReader((tmp_path / "events.csv").read_text().splitlines()))
    assert len(rows) > 200
    assert rows == [
        {key: str(e[key]) * (e[key] not in (None, [])) for key in rows[0]} for e in events
    ]


def test_events_name_their_sensors_and_the_target_is_a_rate(tmp_path, capsys):
    samples = np.random.default_rng(1).normal(size=(3, 20_000))
    samples[:, 17_500:17_600] *= 3
    summary = simulate(recorded(samples), out=tmp_path).summary
    text = printed(summary, capsys)
    assert re.search(r"350 +352 +2 +\S+ +\[b]s0, \[b]s1, \[b]s2", text)
    assert "3.6 chance events per hour" in text
    assert re.search(r"at least \d of the 3 transmitters, and at most \d", text)
    page = (tmp_path / "report.html").read_text()
    assert page.index('id="events"') < page.index('class="lanes"') < page.index('id="network"')


def test_a_doubt_comes_first_and_withdraws_the_prediction(tmp_path, capsys):
    samples = np.random.default_rng(1).normal(size=(3, 20_000))
    samples *= np.exp(np.random.default_rng(2).normal(size=(3, 400))).repeat(50, axis=1)
    summary = simulate(recorded(samples), out=tmp_path).summary
    assert summary.predicted.false_alarm is summary.predicted.all_epochs.false_alarm is None
    text = printed(summary, capsys)
    assert summary.doubts[0] in text.splitlines()[1]
    assert "predicted per window" not in text
    page = (tmp_path / "report.html").read_text()
    assert page.index('id="doubts"') < page.index('class="tiles"')
    assert "exact ROC" not in page


def test_coded_frames_state_their_cost(tmp_path, capsys):
    scenario = drawn(4, scheme="coded", frame_windows=256, power_budget=0.3)
    summary = simulate(scenario, 1_024, out=tmp_path).summary
    awake = [node for node in summary.nodes if node.bits]
    assert summary.frames.reports == 1_024 * len(awake)
    sent = sum(8 * node.payload_bytes for node in awake) / 1_024
    assert sent <= sum(node.bits_sent for node in awake) < sum(node.bits for node in awake)
    assert "a delay of up to 256 windows" in printed(summary, capsys)
    assert "overflowed" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("solver", ["consensus", "search"])
def test_the_allocations_trace_is_one_nodes(solver):
    summary = simulate(drawn(4, solver=solver), 0).summary
    traces = [node.trace for node in summary.nodes if node.trace]
    assert len(traces) == (4 if solver == "consensus" else 1)
    assert summary["allocation"]["trace"] == traces[0]
