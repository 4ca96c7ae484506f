"""The command, on real processes."""

import contextlib
import csv
import json
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from sensemble.scenario.loading import BUILT_IN
from sensemble.simulation import signal_present
from tests.conftest import COMMAND
from tests.support.oracle import is_plausible

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def scenario_file(folder, top="", bottom=""):
    """The built-in scenario, with other top-level keys."""
    keys = {line.split()[0] for line in top.splitlines()}
    lines = [line for line in BUILT_IN.read_text().splitlines() if line.split(" ")[0] not in keys]
    (folder / "s.toml").write_text("\n".join([top, *lines, bottom]))
    return folder / "s.toml"


def rows(folder):
    text = (folder / "decisions.csv").read_text() if (folder / "decisions.csv").exists() else ""
    return list(csv.DictReader(text[: text.rfind("\n") + 1].splitlines()))


def wait_for(condition):
    deadline = time.monotonic() + 40
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rsplit(")")[-1].split()[0] != "Z"
    except OSError:
        return False


@contextlib.contextmanager
def deciding(folder, windows):
    """A paced run that has begun to decide, and its process ids."""
    arguments = ["run", "--pace", "0.01", "--windows", str(windows), "--out", folder, "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([COMMAND, *arguments], start_new_session=True, **pipes) as launcher:
        try:
            wait_for(lambda: rows(folder))
            pids = json.loads((folder / "processes.json").read_text())
            yield launcher, pids
            wait_for(lambda: not any(map(is_running, pids.values())))
        finally:
            launcher.kill()


@pytest.mark.parametrize(
    "top",
    [
        "",
        'scheme = "paper"\npower_budget = 20',
        'solver = "flood"\ndetector = "matched"\ntemplate = [1, 2, 3, 4, 5, -5, -4, -3, -2, -1]',
        'solver = "equal"\npower_budget = 6\ncombining = "equal"\nfade_every = 15001',
        'scheme = "paper"\nsolver = "dual-ascent"\nlinks = "complete"',
    ],
    ids=["fitted", "paper", "flood and matched", "equal and fading", "dual ascent"],
)
def test_the_cluster_equals_the_simulation_and_its_own_prediction(cli, tmp_path, top):
    scenario, summaries = scenario_file(tmp_path, top), {}
    for command in ("run", "simulate"):
        done = cli(
            command,
            scenario,
            "--windows",
            40_000,
            "--seed",
            5,
            "--json",
            "--out",
            tmp_path / command,
        )
        assert done.returncode == 0, done.stderr
        summaries[command] = summary = json.loads(done.stdout)
        assert summary == json.loads((tmp_path / command / "summary.json").read_text())
    assert rows(tmp_path / "run") == rows(tmp_path / "simulate")
    assert summaries["run"]["allocation"]["rounds"] == summary["allocation"]["rounds"]
    signals = signal_present(5, 0, 40_000).sum()
    measured, predicted = summaries["run"]["measured"], summaries["run"]["predicted"]["all_epochs"]
    assert is_plausible(measured["false_alarm"], 40_000 - signals, predicted["false_alarm"])
    assert is_plausible(measured["detection"], signals, predicted["detection"])
    assert len(set(json.loads((tmp_path / "run/processes.json").read_text()).values())) == 11


def test_init_writes_a_scenario_that_runs_beside_the_users_own_modules(cli, tmp_path):
    for name in ("node", "protocol", "fusion", "launcher", "sensemble"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    assert cli("init", cwd=tmp_path).returncode == 0
    assert cli("init", cwd=tmp_path).returncode == 2
    done = cli("run", "scenario.toml", cwd=tmp_path)
    assert done.returncode == 0
    assert all(word in done.stdout for word in ("asleep", "false alarm", "95% interval"))
    assert done.stdout.isascii()
    assert "\x1b" not in done.stdout + done.stderr


def test_a_name_is_never_taken_for_markup(cli, tmp_path):
    name = "[bold]:smile:[/x]"
    text = f'power_budget=1\nfalse_alarm=0.1\nwindow_samples=9\n[[node]]\nname="{name}"\nsnr_db=0'
    (tmp_path / "s.toml").write_text(text)
    assert name in cli("run", tmp_path / "s.toml", "--windows", 0).stdout


def test_earlier_results_are_moved_aside(cli, tmp_path):
    (tmp_path / "summary.json").write_text("earlier")
    (tmp_path / "notes.txt").write_text("mine")
    assert cli("simulate", "--windows", 10, "--out", tmp_path).returncode == 0
    assert (tmp_path / "earlier-1/summary.json").read_text() == "earlier"
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("top", "status", "words"),
    [
        ("power_budget = 0.01", 2, "too small for one bit; 0.142 would buy one"),
        ("power_budgte = 1", 2, "did you mean 'power_budget'?"),
        ('scheme = "paper"\nsolver = "dual-ascent"\npower_budget = 1e4', 1, "Algorithm 1 diverged"),
    ],
)
def test_errors_have_a_status_a_cause_and_no_result(cli, tmp_path, top, status, words):
    done = cli("run", scenario_file(tmp_path, top), "--json", "--out", tmp_path / "out")
    assert (done.returncode, done.stdout) == (status, "")
    assert words in done.stderr
    assert "Traceback" not in done.stderr
    assert (tmp_path / "out/processes.json").exists() == (status == 1)
    assert not (tmp_path / "out/summary.json").exists()


def test_too_few_file_descriptors_are_found_before_the_start(cli):
    done = cli("run", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)))
    assert done.returncode == 2
    assert "ulimit -n" in done.stderr


@on_linux
@pytest.mark.parametrize(
    ("victim", "number", "status"),
    [
        ("group", signal.SIGINT, 130),
        ("launcher", signal.SIGTERM, 143),
        ("launcher", signal.SIGKILL, -9),
        ("fusion", signal.SIGKILL, 1),
        ("fusion", signal.SIGSTOP, 1),
        ("nodes", signal.SIGKILL, 1),
    ],
)
def test_no_process_outlives_a_run(tmp_path, victim, number, status):
    with deciding(tmp_path, 100_000) as (launcher, pids):
        os.kill(pids["n0"], signal.SIGSTOP)
        victims = {"group": [-launcher.pid], "launcher": [launcher.pid], "fusion": [pids["fusion"]]}
        for pid in victims.get(victim) or [pids[f"n{k}"] for k in range(10)]:
            os.kill(pid, number)
        assert "Traceback" not in launcher.communicate(timeout=30)[1]
        assert launcher.returncode == status
    if status > 128:
        assert json.loads((tmp_path / "summary.json").read_text())["complete"] is False


@on_linux
def test_the_run_outlives_a_killed_node_and_a_frozen_one_rejoins(tmp_path):
    with deciding(tmp_path, 700) as (launcher, pids):
        os.kill(pids["n3"], signal.SIGKILL)
        os.kill(pids["n4"], signal.SIGSTOP)
        wait_for(lambda: rows(tmp_path)[-1]["epoch"] != "1")
        os.kill(pids["n4"], signal.SIGCONT)
        output, errors = launcher.communicate(timeout=60)
    nodes = json.loads(output)["nodes"]
    assert launcher.returncode == 0
    assert [node["name"] for node in nodes if node["state"] == "lost"] == ["n3"]
    assert "warning: node n4 was lost" in errors
    assert [int(row["window"]) for row in rows(tmp_path) if row["decision"]] == list(range(700))


@on_linux
def test_the_kernel_sees_only_the_links_and_a_second_cluster_runs_beside_it(cli, tmp_path):
    with deciding(tmp_path, 100_000) as (launcher, pids):
        owners = {
            link.readlink().name[8:-1]: name
            for name, pid in pids.items()
            for link in Path(f"/proc/{pid}/fd").iterdir()
        }
        table = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
        ends = {(f[1], f[2]): owners[f[9]] for f in table if f[3] == "01" and f[9] in owners}
        pairs = {frozenset((name, ends[far, near])) for (near, far), name in ends.items()}
        ring = {frozenset((f"n{k}", f"n{(k + 1) % 10}")) for k in range(10)}
        assert pairs == ring | {frozenset((f"n{k}", "fusion")) for k in range(10)}

        assert cli("run", "--windows", 100).returncode == 0
        assert "another run is writing there" in cli("run", "--out", tmp_path).stderr
        launcher.terminate()
        launcher.communicate(timeout=30)
