"""A day of twelve seismometers: `sensemble run` beside ObsPy's coincidence trigger."""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pymseed import DataEncoding, MS3TraceList

from benchmarks.harness import COMMAND, Row

STATIONS, RATE, SECONDS, REPEATS = 12, 100, 86_400, 3
QUAKE_EVERY = 900
SCENARIO = """
power_budget = 18.0
false_alarm = 0.001
window_seconds = 0.25
detector = "onset"
spread_seconds = 3.0
min_sensors = 3

[defaults]
snr_db = 3.0
band = [2.0, 16.0]
track_seconds = 5.0
"""
PEER = """
import json
import obspy
from obspy.signal.trigger import coincidence_trigger

stream = obspy.read("*.mseed")
stream.filter("bandpass", freqmin=2, freqmax=16)
events = coincidence_trigger("recstalta", 3.5, 1, stream, 4, sta=0.5, lta=10)
start = stream[0].stats.starttime
print(json.dumps({"events": [{"start_s": event["time"] - start} for event in events]}))
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float  # the peak of its largest process
    found: float


def measure(seconds: int = SECONDS, repeats: int = REPEATS) -> list[Row]:
    """Times are of the whole commands, start-up included."""
    quakes = np.arange(QUAKE_EVERY / 2, seconds - 60, QUAKE_EVERY)
    commands = [COMMAND, "run", "scenario.toml", "--json"], [sys.executable, "-c", PEER]
    with tempfile.TemporaryDirectory() as name:
        write_network(Path(name), seconds, quakes)
        runs = [[_cost(each, Path(name), quakes) for each in commands] for _ in range(repeats)]
    ours, theirs = (
        Cost(*map(statistics.median, zip(*costs, strict=True))) for costs in zip(*runs, strict=True)
    )

    def beside(field: str, unit: str) -> str:
        a, b = getattr(ours, field), getattr(theirs, field)
        return f"{a:.4g} {unit}; ObsPy {b:.4g} {unit}; {a / b:.2f}×"

    found = f"{ours.found:g} of {len(quakes)}; ObsPy {theirs.found:g}"
    return [
        (f"{seconds / 3600:g} h of {STATIONS} stations", beside("seconds", "s"), "≤ 0.7×"),
        ("its CPU time, all processes", beside("cpu_seconds", "s"), ""),
        ("its peak memory in one process", beside("megabytes", "MB"), "≤ 0.25×"),
        ("its earthquakes found", found, "all"),
    ]


def write_network(folder: Path, seconds: int, quakes: np.ndarray) -> None:
    """Noise on a microseism, and decaying bursts that cross the network in two seconds."""
    rng, nodes = np.random.default_rng(0), ""
    coda = 15 * np.exp(-np.arange(20 * RATE) / (3 * RATE))
    swell = 500 * np.sin(np.arange(6 * RATE) * 2 * np.pi / (6 * RATE))
    for station in range(STATIONS):
        samples = 50 * rng.standard_normal(seconds * RATE, np.float32)
        for at in ((quakes + rng.uniform(0, 2, len(quakes))) * RATE).astype(int):
            samples[at : at + len(coda)] *= 1 + coda
        samples += np.resize(swell.astype(np.float32), len(samples))
        with MS3TraceList() as traces:
            source, start = f"FDSN:XX_S{station}__H_H_Z", "2024-03-13T00:00:00Z"
            traces.add_data(source, samples.astype(np.int32), "i", RATE, starttime_str=start)
            path = folder / f"S{station}.mseed"
            traces.to_file(path, encoding=DataEncoding.STEIM2, format_version=2)
        nodes += f'\n[[node]]\nname = "S{station}"\nrecording = "{path.name}"\n'
    (folder / "scenario.toml").write_text(SCENARIO + nodes)


# A process's peak includes what its parent held at the fork, so a small one stands between.
_METER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - began, used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e6)
"""


def _cost(command: list[str], folder: Path, quakes: np.ndarray) -> Cost:
    metered = [sys.executable, "-c", _METER, *command]
    done = subprocess.run(metered, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr)
    summary, used = done.stdout.splitlines()
    starts = np.array([event["start_s"] for event in json.loads(summary)["events"]])
    found = sum(bool(np.any((starts > at - 1.5) & (starts < at + 4))) for at in quakes)
    seconds, cpu_seconds, megabytes = map(float, used.split())
    return Cost(seconds, cpu_seconds, megabytes, found)
