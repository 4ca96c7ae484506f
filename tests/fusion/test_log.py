"""The output folder across restarts, long gaps and days."""

import copy
import csv
import json
import os
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from sensemble import build_scenario
from sensemble.errors import InputError, RunError
from sensemble.fusion.judge import Judge, Reports
from sensemble.fusion.storage import folder as folder_module
from sensemble.fusion.storage import mirror
from sensemble.fusion.storage.log import LONGEST_LISTED_GAP, read_decisions
from sensemble.fusion.storage.recorder import Recorder, Run
from sensemble.fusion.storage.strips import read_strips
from sensemble.fusion.storage.updates import Collector, EventNews
from sensemble.launcher.report import write_report
from sensemble.launcher.report.history import read_history
from sensemble.protocol.machine import Note, Output
from sensemble.protocol.messages import FUSION
from sensemble.results import read_summary
from tests.support.network import Paced, drawn, simulate

NAMES = ["=cmd()", 'b;"x", y', "観測"]
ORIGIN = datetime(2024, 2, 28, 23, 0, tzinfo=UTC).timestamp()


@pytest.fixture(scope="module")
def machine():
    """A fusion center of three recorded sensors, with windows of 1 s."""
    rng = np.random.default_rng(0)
    nodes = [{"name": name, "recording": rng.normal(size=4_000)} for name in NAMES]
    defaults = {"gain": 1.0, "channel_noise": 0.1, "snr_db": 0.0, "sample_rate": 20.0}
    scenario = build_scenario(
        power_budget=5.0, false_alarm=1e-3, window_seconds=1.0, defaults=defaults, node=nodes
    )
    run = Paced(scenario, 0).start_all()
    run.finish()
    run.fusion.origin = ORIGIN
    return run.fusion


class Life:
    """One life of a recorder, fed with reports that the test makes up."""

    def __init__(self, machine, folder, stopping=bool, **settings):
        self.folder, self.now, self.updates = folder, 0.0, []
        folder.mkdir(exist_ok=True)
        self.machine = copy.copy(machine)
        config = replace(machine.config, settings=replace(machine.config.settings, **settings))
        self.machine.config = config
        run = Run("test", collect=True, stopping=stopping)
        self.recorder = Recorder(config, folder, self.updates.append, True, run, lambda: self.now)
        self.window = self.recorder.progress.decided

    def decide(self, count, firing=None, notes=()):
        """`firing` gives each rank the windows in which it sends its top cell. None is silence."""
        plan, stop = self.machine.plan, self.window + count
        ranks = () if firing is None else plan.transmitters
        cells = tuple(
            np.isin(np.arange(self.window, stop), firing.get(rank, ())).astype(np.uint8)
            * np.uint8(len(plan.senders[rank].edges))
            for rank in ranks
        )
        made = Judge().decide(Reports(self.window, stop, plan, 0.0, ranks, cells))
        self.recorder.store(Output(made, notes, ()), self.machine)
        self.window = stop
        return self

    def burst(self, at):
        return self.decide(at + 20 - self.window, dict.fromkeys(range(3), range(at, at + 3)))

    def crash(self):
        self.recorder.close()

    def finish(self):
        summary = self.recorder.finish(self.machine)
        (self.folder / "summary.json").write_text(summary.to_json())
        return summary


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def windows_in(folder):
    return [int(row["window"]) for f in sorted(folder.glob("decisions*")) for row in table(f)]


@pytest.mark.parametrize("torn", [0, 1, 17, 70])
def test_a_restart_continues_the_log_with_each_window_once(tmp_path, torn):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    whole.mkdir()
    broken.mkdir()
    expected = simulate(drawn(4), 200, whole)
    run = Paced(drawn(4), 200, broken).start_all()
    run.run_for(4)
    run.network.remove(FUSION)
    os.truncate(broken / "decisions.csv", (broken / "decisions.csv").stat().st_size - torn)
    run.run_for(3)
    run.start_fusion()
    assert run.finish()["measured"] == expected["measured"]

    def rows(path):
        return [row[:-1] for row in csv.reader(path.read_text().splitlines())]

    for name in ("decisions.csv", "events.csv"):
        assert rows(broken / name) == rows(whole / name)


@pytest.mark.parametrize("count", [5, 3_000])
def test_rows_are_what_python_would_print(machine, tmp_path, count):
    life = Life(machine, tmp_path).decide(count, {0: [1, 2], 1: [2], 2: [2, 3]}).decide(count)
    collector, summary = Collector(), life.finish()
    for update in life.updates:
        collector.add(update)
    columns = collector.result(summary).decisions
    expected = [
        f"{w},{t!r},{f'{s!r},{h!r},{d:d}' if n else ',,'},{n},{e}"
        for w, t, s, h, d, n, e in zip(*(each.tolist() for each in columns.values()), strict=True)
    ]
    assert (tmp_path / "decisions.csv").read_text().splitlines()[1:] == expected
    assert len(expected) == 2 * count
    (read,) = read_decisions(tmp_path / "decisions.csv")
    np.testing.assert_array_equal(read.statistics, columns.statistic)


def test_an_event_has_its_dates_and_its_sensors_as_text(machine, tmp_path):
    life = Life(machine, tmp_path).decide(99, dict.fromkeys(range(3), range(60, 62)))
    (event,), (row,) = life.finish().events, table(tmp_path / "events.csv")
    assert event.sensors == NAMES
    assert event.start_utc == row["start_utc"] == "2024-02-28T23:01:00.000000Z"
    assert event["end_utc"] == row["end_utc"] == "2024-02-28T23:01:02.000000Z"
    assert 0 < event.chance == float(row["chance"]) <= 1e-3
    assert row["sensors"] == '\'=cmd();"b;""x"", y";観測'
    news = [update.record for update in life.updates if isinstance(update, EventNews)]
    assert news[-1] == {"event": "end", **event}
    assert Life(machine, tmp_path).finish().events == [event]


@pytest.mark.parametrize("end", [Life.crash, Life.finish])
def test_a_restart_keeps_warnings_totals_and_an_open_event(machine, tmp_path, end):
    def first_half(life):
        life.burst(10).decide(5, notes=[Note("is flat", warning=True, node="a")])
        return life.decide(15, dict.fromkeys(range(3), (48, 49)))

    def second_half(life):
        return life.decide(30, dict.fromkeys(range(3), (50,))).finish()

    expected = second_half(first_half(Life(machine, tmp_path / "whole")))
    end(first_half(Life(machine, tmp_path / "broken")))
    assert second_half(Life(machine, tmp_path / "broken")) == expected
    assert [(e.first_window, e.last_window) for e in expected.events] == [(10, 12), (48, 50)]
    assert "node a: is flat" in expected.warnings
    for name in ("decisions.csv", "events.csv"):
        assert table(tmp_path / "broken" / name) == table(tmp_path / "whole" / name)


def test_a_warning_alone_outlives_a_crash(machine, tmp_path):
    life = Life(machine, tmp_path).decide(5, {})
    life.decide(5, {}, [Note("is flat", warning=True, node="a")]).crash()
    assert "node a: is flat" in Life(machine, tmp_path).finish().warnings


@pytest.mark.parametrize("torn", [0, 100])
def test_resuming_reads_only_the_latest_rows(machine, tmp_path, monkeypatch, torn):
    life, log, read = Life(machine, tmp_path), tmp_path / "decisions.csv", []
    for _ in range(20):
        life.now += 61
        life.burst(life.window + 1_000)
    life.crash()
    os.truncate(log, log.stat().st_size - torn)

    def counting(*place):
        read.extend(blocks := list(read_decisions(*place)))
        return blocks

    monkeypatch.setattr(folder_module, "read_decisions", counting)
    resumed = Life(machine, tmp_path)
    assert resumed.window == log.read_bytes().count(b"\n") - 1 > 20_000
    assert max(map(len, read), default=0) <= 2 * 1_020 * bool(torn)
    assert [event.sensors for event in resumed.finish().events] == [NAMES] * 20


def test_a_folder_of_the_first_release_resumes_and_can_be_stopped(machine, tmp_path):
    rows = [f"{w},{w}.0,{9.0 if w == 7 else 1.0},5.0,{w == 7:d},3,4\n" for w in range(20)]
    header = "window,time_s,statistic,threshold,decision,reporting,epoch\n"
    (tmp_path / "decisions.csv").write_text(header + "".join(rows) + "20,20.0,,,,0,4\n21,2")
    (tmp_path / "events.csv").write_text(
        "start_s,end_s,first_window,last_window,alarms,peak_statistic\n7.0,8.0,7,7,1,9.0\n"
    )
    (tmp_path / "clock.json").write_text(json.dumps({"window_seconds": 1.0, "origin": ORIGIN}))
    with pytest.raises(RunError, match="stopped while its earlier rows"):
        Life(machine, tmp_path, stopping=lambda: True)
    life = Life(machine, tmp_path)
    assert (life.window, life.recorder.progress.epoch) == (21, 4)
    summary = life.burst(30).finish()
    assert (summary.measured.alarms, summary.measured.undecided) == (4, 1)
    assert [row["start_utc"][14:19] for row in table(tmp_path / "events.csv")] == ["00:07", "00:30"]
    write_report(tmp_path)


@pytest.mark.parametrize("batches", [[10**9], [30_000] * 5, [LONGEST_LISTED_GAP, 1]])
@pytest.mark.parametrize("restart", [False, True])
def test_a_long_span_without_reports_gets_no_rows(machine, tmp_path, batches, restart):
    life, span = Life(machine, tmp_path).burst(10).decide(3).decide(7, {}), sum(batches)
    for count in batches:
        life.decide(count)
        if restart:
            life.crash()
            life = Life(machine, tmp_path)
    summary = life.burst(40 + span).finish()
    assert windows_in(tmp_path) == [*range(40), *range(40 + span, 60 + span)]
    assert (summary.measured.undecided, summary.windows_without_rows) == (3 + span, span)
    assert (summary.format, summary.event_count) == (2, 2)
    assert summary.predicted.all_epochs.false_alarm == pytest.approx(summary.predicted.false_alarm)
    assert f"{3 + span:,} of {60 + span:,} windows undecided" in write_report(tmp_path).read_text()


def test_a_short_span_keeps_its_rows_across_a_crash(machine, tmp_path):
    Life(machine, tmp_path).decide(5, {}).decide(9).crash()
    Life(machine, tmp_path).decide(4).decide(5, {}).crash()
    summary = Life(machine, tmp_path).decide(2).finish()
    assert windows_in(tmp_path) == list(range(25))
    assert (summary.measured.undecided, summary.format) == (15, 1)


@pytest.mark.parametrize("lose_checkpoint", [False, True])
def test_a_lasting_network_keeps_a_few_days_of_rows_and_all_events(
    machine, tmp_path, lose_checkpoint
):
    keys, far = {"lasting": True, "keep_days": 1.5}, tmp_path / "copy"
    life = Life(machine, folder := tmp_path / "run", **keys)
    watcher = mirror.Mirror(folder)
    far.mkdir()
    for day in (0, 2, 4):  # each across a midnight, with a long silence before it
        if day:
            life.decide(86_400 * day + 3_590 - life.window)
        life.now += 100
        life.burst(86_400 * day + 3_595)
        for step in watcher.changes():
            mirror.apply(far, *step)
    names = ["decisions-2024-03-03.csv", "decisions-2024-03-04.csv"]
    assert sorted(path.name for path in folder.glob("decisions*")) == [
        "decisions-2024-03-02.csv",
        *names,
    ]
    assert table(folder / names[1])[0]["window"] == str(4 * 86_400 + 3_600)
    assert windows_in(far) == windows_in(folder)
    assert write_report(far).read_text().count("<td>2024-0") == 3
    life.crash()
    if lose_checkpoint:
        for path in folder.glob("checkpoint*"):
            path.write_bytes(b"")
    summary = Life(machine, folder, **keys).finish()
    assert [event.sensors for event in summary.events] == [NAMES] * 3
    assert (summary.event_count, summary.measured.alarms) == (3, 9)
    assert "Earlier decisions have expired" in write_report(folder).read_text()


def test_a_mirror_touches_only_result_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    mirror.apply(tmp_path, "remove", "notes.txt")
    mirror.apply(tmp_path, "file", ("other.csv", b"x"))
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_a_report_can_be_made_while_the_files_are_ahead_of_the_summary(machine, tmp_path):
    life = Life(machine, tmp_path).burst(10).burst(50)
    page = write_report(tmp_path).read_text()
    assert "had not ended" in page
    assert "<h2>1 event</h2>" in page
    summary = life.finish()
    assert "<h2>2 events</h2>" in write_report(tmp_path).read_text()
    assert read_summary(tmp_path / "summary.json") == summary


def test_strips_show_who_fired_when_and_do_not_grow(machine, tmp_path):
    life = Life(machine, tmp_path).decide(5_000, {1: [100]})
    life.decide(11_000, {0: [9_000], 1: [9_000, 9_001], 2: [9_000]}).finish()
    strips = read_strips(tmp_path / "strips.npz")
    assert strips.whole.means.shape == (3, 1_024)
    assert np.argwhere(strips.whole.means > 0).tolist() == [[0, 562], [1, 6], [1, 562], [2, 562]]
    fired = np.argwhere(strips.close_up.means == 1) + np.array([0, strips.close_up.first])
    assert fired.tolist() == [[0, 9_000], [1, 9_000], [1, 9_001], [2, 9_000]]
    assert 'class="lanes"' in write_report(tmp_path).read_text()
    (tmp_path / "strips.npz").write_bytes(b"PK")
    assert 'class="lanes"' not in write_report(tmp_path).read_text()


def test_a_long_runs_overview_is_that_of_its_rows_across_a_crash(machine, tmp_path, monkeypatch):
    monkeypatch.setattr(folder_module, "_MANY_WINDOWS", 3_000)
    Life(machine, tmp_path).burst(3_500).decide(9).burst(5_000).decide(77, {0: [5_050]}).crash()
    summary = Life(machine, tmp_path).burst(8_172).finish()
    history = read_history(tmp_path, summary)
    rows = np.genfromtxt(tmp_path / "decisions.csv", delimiter=",", names=True).reshape(1_024, 8)
    columns = history.whole.columns
    np.testing.assert_array_equal(columns.high, np.fmax.reduce(rows["statistic"], axis=1))
    np.testing.assert_array_equal(columns.decided, (rows["reporting"] > 0).sum(axis=1))
    np.testing.assert_array_equal(columns.alarms, np.nansum(rows["decision"], axis=1))
    close = history.close_up.columns
    np.testing.assert_array_equal(close.high, rows["statistic"].ravel()[close.first : close.stop])
    os.truncate(tmp_path / "decisions.csv", 100_000)
    with pytest.raises(InputError, match="cut short"):
        read_history(tmp_path, summary)


def test_a_damaged_row_is_named(tmp_path):
    simulate(drawn(4), 20, tmp_path)
    log = tmp_path / "decisions.csv"
    log.write_text(log.read_text().replace("\n7,", "\nseven,"))
    with pytest.raises(InputError, match=r"decisions\.csv: line 9: is not the row of window 7"):
        list(read_decisions(log))


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="needs /dev/full")
def test_a_full_disk_is_a_clear_error(tmp_path):
    (tmp_path / "events.csv").symlink_to("/dev/full")
    with pytest.raises(RunError, match=r"cannot write .*events\.csv: No space left on device"):
        simulate(drawn(4), 20, tmp_path)
