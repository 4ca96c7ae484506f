"""From the end of a paced window to its decision, on real processes."""

import mmap
import sys
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import floors
from benchmarks.harness import Row, beside, network, timed
from sensemble import build_scenario, run
from sensemble.fusion.storage.recorder import Recorder
from sensemble.node.reporter import Reporter

WINDOWS, PACE = 1_000, 0.005


def measure() -> Iterator[Row]:
    runs = [
        [*_percentiles(), *map(float, timed(sys.executable, floors.__file__, "hop")[1].split())]
        for _ in range(3)
    ]
    median, tail, floor, floor_tail = np.median(runs, axis=0)
    yield "window's end to decision, median", beside(median, floor, "ms"), "stated"
    yield "the same, 99th percentile", beside(tail, floor_tail, "ms"), "stated"


def _percentiles() -> list[float]:
    """The forked processes note both times in shared memory, on the machine's one clock."""
    ended, decided = np.frombuffer(mmap.mmap(-1, 16 * WINDOWS)).reshape(2, WINDOWS)
    reports, store = Reporter.reports, Recorder.store

    def noting_ends(reporter: Reporter, supply: Any, now: float) -> Any:
        made = reports(reporter, supply, now)
        for report in made:
            for window in range(report.first, report.first + report.windows):
                ended[window] = max(ended[window], supply.due_at(window))
        return made

    def noting_decisions(recorder: Recorder, output: Any, machine: Any) -> None:
        for decisions in output.store:
            decided[decisions.first : decisions.stop] = time.monotonic()
        store(recorder, output, machine)

    with (
        mock.patch.object(Reporter, "reports", noting_ends),
        mock.patch.object(Recorder, "store", noting_decisions),
    ):
        run(build_scenario(**network(windows=WINDOWS)), pace=PACE)
    return np.percentile(decided - ended, [50, 99]).tolist()
