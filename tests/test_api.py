"""`sensemble.simulate` and `sensemble.run`, as guests in someone else's program."""

import gc
import json
import os
import resource
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from jupyter_client.manager import start_new_kernel

import sensemble
from sensemble import InputError, RunError, build_scenario, run, simulate
from sensemble.launcher.deploy.compose import compose_files
from tests.support.site import rows, until

both = pytest.mark.parametrize("call", [simulate, run])
SMALL = build_scenario(power_budget=2, false_alarm=0.1, window_samples=10, random={"nodes": 3})

TEN_LINES = """
import numpy as np, sensemble

arrays = np.random.default_rng(0).normal(size=(4, 60_000))
arrays[:, 50_000:50_500] *= 8
scenario = sensemble.build_scenario(
    power_budget=6, false_alarm=1e-4, window_seconds=0.1, detector=lambda w: abs(w).max(axis=1),
    defaults={"snr_db": 3, "sample_rate": 1_000, "quiet": [0, 45]},
    node=[{"name": f"n{k}", "recording": array} for k, array in enumerate(arrays)])
print([(event.start_s, event.end_s) for event in sensemble.run(scenario).events])
"""


def with_detector(function):
    arrays = np.random.default_rng(1).normal(size=(2, 20_000))
    return build_scenario(
        power_budget=4,
        false_alarm=0.01,
        window_samples=50,
        detector=function,
        defaults={"snr_db": 3, "sample_rate": 1_000, "quiet": [0, 15]},
        node=[{"name": f"n{k}", "recording": array} for k, array in enumerate(arrays)],
    )


def state_of_this_process():
    wakeup = signal.set_wakeup_fd(-1)
    signal.set_wakeup_fd(wakeup)
    tasks = Path("/proc/self/task").glob("*/children")
    return {
        "descriptors": sorted(path.name for path in Path("/dev/fd").iterdir()),
        "children": sorted(pid for path in tasks for pid in path.read_text().split()),
        "threads": threading.active_count(),
        "handlers": [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM)],
        "blocked": signal.pthread_sigmask(signal.SIG_BLOCK, []),
        "wakeup": wakeup,
        "limit": resource.getrlimit(resource.RLIMIT_NOFILE),
        "collector": (gc.isenabled(), gc.get_freeze_count()),
    }


@pytest.fixture(autouse=True)
def leaves_no_trace(request, capfd):
    """With the collector off, so that nothing is tidied up by luck."""
    if "elsewhere" in request.node.name:
        yield
        return
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limit[1]))
    gc.collect()
    gc.disable()
    before = state_of_this_process()
    yield
    after = state_of_this_process()
    gc.enable()
    resource.setrlimit(resource.RLIMIT_NOFILE, limit)
    signal.signal(signal.SIGINT, handler)
    assert after == before
    assert capfd.readouterr() == ("", "")


def test_both_give_what_the_folder_holds_and_can_use_it_again(tmp_path):
    expected = simulate(SMALL, 300, seed=3)
    for call in (run, simulate, run):
        result = call(SMALL, np.int64(300), 3, tmp_path)
        assert json.loads(result.summary.to_json()) == json.loads(
            (tmp_path / "summary.json").read_text()
        )
        stored = rows(tmp_path / "decisions.csv")
        for name in ("window", "time_s", "statistic", "threshold", "decision", "reporting"):
            np.testing.assert_array_equal(result.decisions[name], expected.decisions[name])
            np.testing.assert_allclose(result.decisions[name], [float(r[name]) for r in stored])
        starts = [float(row["start_s"]) for row in rows(tmp_path / "events.csv")]
        assert [event.start_s for event in result.events] == starts != []
    central = sensemble.monte_carlo(sensemble.allocate(SMALL), 300, seed=3)
    assert expected.summary.measured.detection == central.detection


def test_two_threads_can_run_at_once():
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda seed: run(SMALL, 200, seed), [1, 2]))
    for seed, result in enumerate(results, 1):
        expected = simulate(SMALL, 200, seed).decisions.decision
        np.testing.assert_array_equal(result.decisions.decision, expected)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"windows": -1}, "windows: should be a whole number"),
        ({"windows": 2.5}, "windows: should be a whole number"),
        ({"seed": "1"}, "seed: should be a whole number"),
        ({"pace": float("nan")}, "pace: should be a number"),
        ({"scenario": {}}, "should be a Scenario or a path, not dict"),
        ({"scenario": "no such.toml"}, "no such file"),
        ({"out": __file__}, "is a file, not a folder"),
    ],
)
def test_bad_arguments_are_input_errors(arguments, words):
    with pytest.raises(InputError, match=words):
        run(**{"scenario": SMALL} | arguments)


@both
def test_a_failed_run_raises_the_librarys_error(call, tmp_path):
    hopeless = sensemble.load_scenario().replace(
        scheme="paper", solver="dual-ascent", power_budget=1e4
    )
    with pytest.raises(RunError, match="Algorithm 1 diverged"):
        call(hopeless, out=tmp_path)


@both
def test_an_exception_in_the_users_function_comes_back_with_its_place(call):
    def misspelt(windows):
        return windows.mxa(axis=1)

    with pytest.raises(InputError, match=r"(?s)in misspelt.*AttributeError.*mxa"):
        call(with_detector(misspelt))


def test_what_lives_in_this_process_cannot_be_deployed():
    with pytest.raises(InputError, match="a function cannot be deployed"):
        compose_files(with_detector(np.std), None, built_in=False)
    with pytest.raises(InputError, match="is in memory, and cannot be deployed"):
        compose_files(with_detector("energy"), None, built_in=False)


@both
def test_ctrl_c_keeps_what_was_decided_and_is_raised(call, tmp_path):
    def press():
        path = tmp_path / "decisions.csv"
        until(lambda: path.exists() and path.stat().st_size > 1_000)
        os.kill(os.getpid(), signal.SIGINT)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(press)
        with pytest.raises(KeyboardInterrupt):
            call(SMALL, 10**9, out=tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["complete"] is False


def test_a_script_elsewhere_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(TEN_LINES)
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, check=True)
    assert (done.stdout, done.stderr) == (b"[(50.0, 50.5)]\n", b"")


def test_a_notebook_elsewhere_runs_it_before_and_after_an_interrupt(tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    manager, client = start_new_kernel(cwd=tmp_path)

    def cell(code):
        printed = []
        reply = client.execute_interactive(
            code, timeout=60, output_hook=lambda m: printed.append(m["content"].get("text", ""))
        )
        return reply["content"].get("ename"), "".join(printed)

    def press():
        until(lambda: rows(tmp_path / "out/decisions.csv"))
        manager.interrupt_kernel()

    try:
        assert cell(TEN_LINES) == (None, "[(50.0, 50.5)]\n")
        with ThreadPoolExecutor(1) as pool:
            pool.submit(press)
            assert cell("sensemble.run(scenario, out='out', pace=0.1)")[0] == "KeyboardInterrupt"
        assert cell("print(len(sensemble.simulate(scenario, out='out').events))") == (None, "1\n")
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
