"""What `--out` costs, and how soon a long run resumes."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row, beside, medians, summary_of
from sensemble.fusion.storage.recorder import Recorder, Run
from sensemble.launcher.runtime.roles import roles_of
from sensemble.scenario.loading import read_scenario


def measure(windows: int = 10_000_000) -> Iterator[Row]:
    resumed: list[float] = []

    def stored() -> float:
        with tempfile.TemporaryDirectory() as folder:
            seconds = summary_of("run", "--windows", windows, "--out", folder)[0]
            resumed.append(_resuming(Path(folder), windows))
        return seconds

    times = medians(3, stored, lambda: summary_of("run", "--windows", windows)[0])
    yield f"{windows:,} windows with `--out`, beside none", beside(*times), "3×"
    yield "Resuming after them", f"{max(resumed):.2g} s", "2 s"


def _resuming(folder: Path, windows: int) -> float:
    config, began = roles_of(read_scenario(None, True)).fusion, time.perf_counter()
    recorder = Recorder(config, folder, lambda update: None, False, Run(seed=0))
    recorder.close()
    assert recorder.progress.decided == windows
    return time.perf_counter() - began
