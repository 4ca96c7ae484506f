"""False alarms on real noise: python -m benchmarks.false_alarms [DATA].

On generated noise, and with DATA also on the recordings in DATA/seismic and DATA/radio.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import signal, special

import sensemble
from sensemble.detectors.quiet import Fitter
from sensemble.detectors.trend import energies_of, without_trend
from sensemble.node.sensing.recorded import RecordedSource
from sensemble.recording import Recording
from sensemble.settings import Sensor, Settings

TARGETS = (1e-2, 1e-3)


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
        seen, fresh = np.split(energies_of(without_trend(samples.reshape(windows, length), 2)), 2)
        ratios = []
        for target, quiet in cases:
            fitter = Fitter(target, snr=2.0, most_dof=length - 2)
            laws = map(fitter.chi_square, seen.reshape(-1, quiet)[:100])
            ratios.append(
                np.mean([fresh > law.scale * special.chdtri(law.dof, target) for law in laws])
                / target
            )
        yield name, *(f"{ratio:.1f}×" for ratio in ratios)


def network_false_alarms() -> Iterator[tuple[str, ...]]:
    """Alarms of four `onset` sensors over those that the target allows, from files and pipes."""
    rng, windows, length = np.random.default_rng(0), 100_000, 20
    shape = (4, windows * length)
    level = signal.lfilter([0.05], [1, -0.995], rng.standard_normal((4, windows)))
    noises = {
        "heavy-tailed": rng.standard_t(2.5, shape),
        "impulsive": rng.standard_normal(shape) * np.where(rng.random(shape) < 1e-3, 40, 1),
        "drifting": rng.standard_normal(shape) * np.repeat(np.exp(level), length, axis=1),
    }
    cases = [(target, live) for live in (False, True) for target in TARGETS]
    yield "noise", *(f"{target:g} from {'pipes' if live else 'files'}" for target, live in cases)
    for name, samples in noises.items():
        yield name, *(f"{_alarm_rate(samples, length, t, live) / t:.2f}×" for t, live in cases)


def _alarm_rate(samples: np.ndarray, rate: int, target: float, live: bool) -> float:
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as writers:
        nodes = []
        for number, values in enumerate(samples):
            path = Path(folder, f"{number}.f32")
            values.astype("<f4").tofile(path)
            if live:
                file, path = path, path.with_suffix(".pipe")
                os.mkfifo(path)
                command = ["sh", "-c", 'exec cat "$0" > "$1"', file, path]
                writers.callback(writers.enter_context(subprocess.Popen(command)).kill)
            nodes.append({"name": f"s{number}", "recording": str(path)})
        scenario = sensemble.build_scenario(
            power_budget=1.5 * len(nodes),
            false_alarm=target,
            window_seconds=1,
            detector="onset",
            defaults={"snr_db": 3, "format": "f32", "sample_rate": rate, "calibrate_seconds": 50},
            node=nodes,
        )
        return float(np.nanmean(sensemble.run(scenario).decisions["decision"]))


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
    tables = [
        *(recorded_false_alarms(Path(f)) for f in sys.argv[1:]),
        generated_false_alarms(),
        network_false_alarms(),
    ]
    print("\n\n".join("\n".join(f"| {' | '.join(row)} |" for row in table) for table in tables))
