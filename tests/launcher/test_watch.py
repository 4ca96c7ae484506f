"""status.json, `sensemble status`, and the server behind --serve."""

import http.client
import json
import os
import re
import shutil
import socket
import subprocess
import time
from dataclasses import replace
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from sensemble import InputError
from sensemble.fusion.storage import monitor
from sensemble.fusion.storage.recorder import Recorder, Run
from sensemble.fusion.storage.status import Snapshot
from sensemble.fusion.summary import Totals
from sensemble.launcher.runtime.progress import Display
from sensemble.launcher.watch.check import check_status
from sensemble.launcher.watch.server import WatchServer
from sensemble.protocol.machine import Note
from sensemble.protocol.messages import FUSION, Report
from sensemble.results import checked
from tests.support.network import Paced, drawn

MARKUP = '<img src=x>"\\'


class Watched(Paced):
    def start_fusion(self):
        run, fusion = Run("demo", watch=True), self.roles.fusion
        self.recorder = Recorder(
            fusion, self.folder, self.updates.append, True, run, lambda: self.network.now
        )
        self.fusion = self.network.start_fusion(self.recorder)

    @property
    def snapshots(self):
        return [update for update in self.updates if isinstance(update, Snapshot)]


def started(folder=None, **keys):
    return Watched(drawn(4, power_budget=4.0), 10_000, folder, **keys).start_all()


@pytest.fixture(scope="module")
def snapshots():
    """Of a healthy network, and of the same with a node lost."""
    run = started()
    run.run_for(5)
    healthy = run.snapshots[-1]
    run.network.remove(2)
    run.run_for(8)
    lost = run.snapshots[-1]
    nodes = [replace(lost.status.nodes[0], name=MARKUP), *lost.status.nodes[1:]]
    return healthy, replace(lost, status=replace(lost.status, nodes=nodes), warnings=[MARKUP])


@pytest.fixture
def watch():
    clock = [0.0]
    watch = WatchServer("0", lambda: clock[0])
    watch.clock = clock
    watch.start()
    yield watch
    watch.close()


def ask(watch, path, method="GET"):
    connection = http.client.HTTPConnection(urlsplit(watch.url).netloc, timeout=20)
    connection.request(method, path)
    with connection.getresponse() as answer:
        status, body = answer.status, answer.read().decode()
    connection.close()
    return status, body


def test_the_status_follows_a_node_that_is_lost_and_comes_back(tmp_path):
    run = started(tmp_path)
    run.run_for(5)
    stored = json.loads((tmp_path / "status.json").read_text())
    assert stored["healthy"]
    assert 60 < stored["decided"] <= 100
    assert 0 <= stored["lag_seconds"] <= 2
    assert [(n["name"], n["health"]) for n in stored["nodes"]] == [
        (f"n{k}", "ok") for k in range(4)
    ]
    assert check_status(tmp_path)[1]
    run.network.remove(2)
    run.run_for(8)
    text, healthy = check_status(tmp_path)
    assert (text.splitlines()[0], healthy) == ("NOT healthy: lost: n2", False)
    run.network.start_node(2)
    run.run_for(7)
    assert check_status(tmp_path)[1]
    assert 18 <= len(run.snapshots) <= 23
    assert not run.snapshots[0].status.healthy
    run.recorder.finish(run.fusion)
    assert check_status(tmp_path)[0].startswith("NOT healthy: the run is stopped")


def test_heartbeats_without_decisions_are_not_health():
    muted = set()

    def wire(sender, receiver, message):
        return () if receiver in muted and isinstance(message, Report) else (0.001,)

    run = started(wire=wire)
    run.run_for(3)
    muted.add(FUSION)
    run.run_for(8)
    status = run.snapshots[-1].status
    assert not status.healthy
    assert status.problems[0].startswith("no window has been decided for")
    assert status.lag_seconds > 100  # windows of 1 s, at twenty a second


@pytest.fixture
def watched(monkeypatch):
    """A run that passes for live, a monitor for it, and decisions in which all reported."""
    run = Paced(drawn(4, power_budget=4.0), 10_000).start_all()
    run.run_for(2)
    monkeypatch.setattr(monitor, "is_live", lambda machine: True)
    return run, monitor.Monitor(0.0, keep_recent=False), run.decisions[-1]


def test_a_live_node_whose_reports_do_not_come_is_silent(watched):
    run, watcher, full = watched
    totals, healths = Totals(windows=full.stop), []
    for now, absent in enumerate([1, 1, 1, 1, 0]):
        watcher.add(replace(full, reporters=full.reporters[absent:]), now)
        healths.append(
            watcher.status(run.fusion, totals, now, False).nodes[full.reporters[0]].health
        )
    assert healths == ["ok", "ok", "ok", "silent", "ok"]


def test_a_node_that_has_recovered_is_not_called_silent_while_it_rejoins(watched, monkeypatch):
    run, watcher, full = watched
    totals, healths = Totals(windows=full.stop), []
    for now, health in [(0, "loud"), (5, "loud"), (7, "ok"), (20, "ok")]:
        monkeypatch.setattr(run.fusion, "health", lambda rank, health=health: health)
        watcher.add(replace(full, reporters=full.reporters[1:]), now)
        status = watcher.status(run.fusion, totals, now, False)
        healths.append(status.nodes[full.reporters[0]].health)
    assert healths == ["loud", "loud", "loud", "silent"]


def test_a_slow_pace_is_not_a_stall():
    run = started(pace=20.0)
    run.run_for(75)
    assert all(snapshot.status.healthy for snapshot in run.snapshots[-45:])


@pytest.mark.parametrize("damage", ["old", "untouched", "missing", "torn"])
def test_a_status_that_cannot_be_believed_is_not_healthy(tmp_path, snapshots, damage):
    path, now = tmp_path / "status.json", time.time()
    text = replace(snapshots[0].status, updated_unix=now - 60 * (damage == "old")).to_json()
    if damage != "missing":
        path.write_text(text[:50] if damage == "torn" else text)
    if damage == "untouched":
        os.utime(path, (now - 60, now - 60))
    printed, healthy = check_status(tmp_path, as_json=True)
    assert not healthy
    assert re.search("stale|status.json", json.loads(printed)["problems"][0])


def test_healthz_is_200_only_while_fresh_news_is_good(watch, snapshots):
    assert urlsplit(watch.url).hostname == "127.0.0.1"
    assert [ask(watch, path)[0] for path in ("/", "/metrics", "/healthz")] == [200, 200, 503]
    watch.show(snapshots[0])
    assert ask(watch, "/healthz") == (200, "healthy\n")
    watch.clock[0] = 30
    assert ask(watch, "/healthz")[0] == 503
    assert "sensemble_healthy 0.0" in ask(watch, "/metrics")[1]
    watch.show(snapshots[1])
    assert ask(watch, "/healthz") == (503, "NOT healthy: lost: n2\n")


def test_metrics_and_the_page_keep_names_as_text(watch, snapshots):
    watch.show(checked(Snapshot, json.loads(snapshots[1].to_json()), "a host"))
    families = text_string_to_metric_families(ask(watch, "/metrics")[1])
    values = {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}
    assert values["sensemble_decided_windows_total",] == snapshots[1].status.decided
    assert values["sensemble_node_health", "ok", MARKUP] == 1
    assert values["sensemble_node_health", "lost", "n2"] == 1
    page = ask(watch, "/")[1]
    assert "&lt;img" in page
    assert "<img" not in page
    assert "//" not in page


def test_it_is_read_only_and_stuck_clients_hold_nobody_up(watch, snapshots):
    watch.show(snapshots[0])
    place = urlsplit(watch.url)
    stuck = [socket.create_connection((place.hostname, place.port)) for _ in range(8)]
    for k, client in enumerate(stuck):  # half never finish asking, and half never read
        client.sendall(b"GET / HTTP/1.1\r\nHost: here\r\n" + b"\r\n" * (k % 2))
    watch.show(snapshots[1])
    assert json.loads(ask(watch, "/status.json")[1])["decided"] == snapshots[1].status.decided
    assert ask(watch, "/", "POST")[0] == 405
    assert ask(watch, "/summary.json")[0] == 404
    watch.close()
    WatchServer(str(place.port)).close()
    for client in stuck:
        client.close()


def test_a_bad_or_taken_address_is_a_clear_error(watch):
    for address in ("eighty", "70000", "127.0.0.1:", "-1"):
        with pytest.raises(InputError, match=r"--serve: .* is not PORT or HOST:PORT"):
            WatchServer(address)
    with pytest.raises(InputError, match=r"--serve: cannot listen on .*in use$"):
        WatchServer(urlsplit(watch.url).netloc)


def test_a_live_runs_log_lines_carry_the_time(capsys):
    Display(None, timed=True).say(Note("hello"))
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ hello\n", capsys.readouterr().err)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_a_browser_keeps_the_page_current(watch, snapshots, tmp_path, monkeypatch):
    answer = watch._remembered

    def changing(path):
        """The page is loaded while all is well, and the node is lost after that."""
        reply = answer(path)
        watch.clock[0] += 0.01
        watch.show(snapshots[1])
        return reply

    monkeypatch.setattr(watch, "_remembered", changing)
    watch.show(snapshots[0])
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --virtual-time-budget=2500" + " --no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path}", watch.url]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "<title>not healthy" in shown
    assert f'id="decided">{snapshots[1].status.decided:,}<' in shown
    assert '<body class="live">' in shown
