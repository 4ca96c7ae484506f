"""The speed and memory of a node that reads a radio recording."""

import contextlib
import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import COMMAND, Row

RATE = 2_400_000
SMALL, LARGE = 200_000_000, 2_000_000_000
SCENARIO = """
power_budget = 1.0
false_alarm = 1e-6
window_seconds = 0.001

[[node]]
name = "radio"
gain = 1.0
channel_noise = 0.1
snr_db = 0.0
recording = "noise.cu8"
sample_rate = 2.4e6
quiet = [0.0, 1.0]
"""


def measure() -> list[Row]:
    """Times are of the whole command, start-up included."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _grow(folder / "noise.cu8", SMALL)
        _, small_peak = _run(folder, SCENARIO)
        _grow(folder / "noise.cu8", LARGE)
        plain, large_peak = _run(folder, SCENARIO)
        banded, _ = _run(folder, SCENARIO + "band = [100e3, 400e3]")
    seconds = LARGE / 2 / RATE
    return [
        ("2.4 MS/s cu8, 2 GB", f"{seconds / plain:.0f}× real time", "≥ 10×"),
        ("the same with a band", f"{seconds / banded:.0f}× real time", "≥ 10×"),
        ("node's peak memory, 200 MB file", f"{small_peak:.0f} MB", ""),
        ("node's peak memory, 2 GB file", f"{large_peak:.0f} MB", "the same"),
    ]


def _grow(path: Path, size: int) -> None:
    noise = np.random.default_rng(0).normal(127.5, 6, 10_000_000).round().astype(np.uint8)
    with path.open("ab") as file:
        while file.tell() < size:
            file.write(noise.data)


def _run(folder: Path, scenario: str) -> tuple[float, float]:
    """The seconds that `sensemble run` takes, and its node's peak resident megabytes (Linux)."""
    (folder / "scenario.toml").write_text(scenario)
    out = Path(tempfile.mkdtemp(dir=folder))
    command = [COMMAND, "run", "scenario.toml", "--out", out]
    began, peak = time.perf_counter(), 0.0
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process,
    ):
        while process.poll() is None:
            # The node may not have started yet, or may just have ended.
            with contextlib.suppress(OSError, ValueError, IndexError):
                node = json.loads((out / "processes.json").read_text())["radio"]
                status = Path(f"/proc/{node}/status").read_text()
                peak = max(peak, int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6)
            time.sleep(0.05)
    if process.returncode:
        raise RuntimeError((folder / "log").read_text())
    return time.perf_counter() - began, peak
