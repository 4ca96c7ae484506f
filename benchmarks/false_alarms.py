"""False alarms of the noise fit: python -m benchmarks.false_alarms [DATA].

On generated noise, and with DATA also on the recordings in DATA/seismic and DATA/radio.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import signal, special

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
    tables = [*(recorded_false_alarms(Path(f)) for f in sys.argv[1:]), generated_false_alarms()]
    print("\n\n".join("\n".join(f"| {' | '.join(row)} |" for row in table) for table in tables))
