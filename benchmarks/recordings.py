"""The figures in docs/recordings.md.

python benchmarks/recordings.py                     speed and memory of a real run
python benchmarks/recordings.py false-alarms        false alarms on generated noise
python benchmarks/recordings.py false-alarms DATA   and on DATA/seismic and DATA/radio
"""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import signal

from node.sources.noise import Fitter
from node.sources.recorded import RecordedSource
from node.sources.statistic import Statistic
from sensemble.settings import Recording, Sensor, Settings

RATE = 2_400_000
SMALL, LARGE = 200_000_000, 2_000_000_000
TARGETS = (1e-2, 1e-3)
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


def measure() -> list[tuple[str, str, str]]:
    """Rows of (work, measured, target). Times are of the whole command, start-up included."""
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
    command = [Path(sys.executable).with_name("sensemble"), "run", "scenario.toml", "--out", out]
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


def generated_false_alarms() -> Iterator[tuple[str, ...]]:
    """Mean false-alarm rate over the target, on fresh noise, by target and quiet windows."""
    rng, windows, length = np.random.default_rng(0), 200_000, 50
    white = rng.standard_normal(windows * length)
    level = signal.lfilter([0.6], [1, -0.8], rng.standard_normal(windows))
    noises = {
        "white": white,
        "coloured": signal.lfilter([1], [1, -1.6, 0.8], white),
        "wandering": white * np.repeat(np.exp(0.15 * level), length),
        "heavy-tailed": rng.standard_t(5, len(white)),
        "impulsive": white * np.where(rng.random(len(white)) < 1e-3, 6, 1),
    }
    cases = [(target, quiet) for target in TARGETS for quiet in (100, 1_000, 10_000)]
    yield "noise", *(f"{target:g} from {quiet:,}" for target, quiet in cases)
    for name, samples in noises.items():
        seen, fresh = np.split(Statistic(length, 2)(samples.reshape(windows, length))[0], 2)
        ratios = []
        for target, quiet in cases:
            fitter = Fitter(target, snr=2.0, most_dof=length - 2)
            laws = map(fitter.energy_law, seen.reshape(-1, quiet)[:100])
            ratios.append(np.mean([fresh > fitter.threshold(law) for law in laws]) / target)
        yield name, *(f"{ratio:.1f}×" for ratio in ratios)


def recorded_false_alarms(data: Path) -> Iterator[tuple[str, ...]]:
    """Held-out alarms in each file's quiet stretch."""
    cases = [(path, 1.0, (90.0, 172.0), (10.0, 20.0)) for path in data.glob("seismic/UH*.csv")]
    for path in data.glob("radio/*.cu8"):
        cases.append((path, 2e-4, (0.0004, 0.28 if "moisture" in path.name else 0.212), None))
    yield "file", *(f"target {target:g}" for target in TARGETS)
    for path, window, quiet, band in sorted(cases):
        sensor = Sensor("", 1.0, 0.1, 3.0, recording=Recording(str(path), quiet=quiet, band=band))
        cells = []
        for target in TARGETS:
            source = RecordedSource(sensor, Settings(1.0, target, None, window), lambda _: None)
            source.open()
            *_, windows, alarms = source.calibrate(None).fit
            source.close()
            cells.append(f"{alarms} of {windows:,} ({alarms / windows / target:.1f}×)")
        yield path.name, *cells


if __name__ == "__main__":
    match sys.argv[1:]:
        case []:
            tables = [measure()]
        case ["false-alarms", *folders]:
            tables = [generated_false_alarms(), *(recorded_false_alarms(Path(f)) for f in folders)]
        case _:
            sys.exit(__doc__)
    print("\n\n".join("\n".join(f"| {' | '.join(row)} |" for row in table) for table in tables))
