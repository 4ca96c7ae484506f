"""Many nodes, and many windows."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import COMMAND, Row, medians, network, scenario_file, summary_of, timed
from sensemble import build_scenario
from sensemble.decision.quantizer import separating_edges
from sensemble.decision.rule import fusion_rule
from sensemble.schemes.base import Transmitter
from sensemble.simulation import simulated_law

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
# A child inherits its parent's peak, so a small process must stand between this one and the run.
PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], capture_output=True, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def memory_per_process() -> Iterator[Row]:
    with scenario_file(network(100, "grid")) as path:
        out = path.with_name("out")
        with subprocess.Popen(
            [COMMAND, "run", path, "--pace", "0.02", "--out", out], **QUIET
        ) as run:
            log = out / "decisions.csv"
            while run.poll() is None and not (log.exists() and log.stat().st_size > 20_000):
                time.sleep(0.2)
            pids = json.loads((out / "processes.json").read_text())
            sizes = {name: _pss(pid) for name, pid in pids.items()}
            run.terminate()
    mean, fusion = statistics.mean(sizes.values()), sizes.pop("fusion")
    measured = f"mean {mean:.1f} MB; largest node {max(sizes.values()):.1f}; fusion {fusion:.1f}"
    yield "memory per process (PSS), 100 nodes", measured, "≤ 15 MB"


def _pss(pid: int) -> float:
    rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return int(rollup.split("Pss:")[1].split()[0]) * 1024 / 1e6


def many_processes() -> Iterator[Row]:
    for nodes, links, solver in ((250, "random-geometric", "search"), (500, "grid", "consensus")):
        with scenario_file(network(nodes, links, solver=solver)) as path:
            seconds, summary = summary_of("run", path, "--windows", 200_000)
        lost = sum("lost" in text for text in summary["warnings"])
        epoch, rounds = summary["allocation"]["epoch"], summary["allocation"]["rounds"]
        measured = f"{seconds:.1f} s; {lost} lost; {epoch} epoch; {rounds} rounds"
        yield f"{nodes} processes, {links}, `{solver}`, 200,000 windows", measured, "none lost"


def large_simulation() -> Iterator[Row]:
    with scenario_file(network(1_000, "random-geometric")) as path:
        seconds, summary = summary_of("simulate", path, "--windows", 0)
    measured = f"{seconds:.0f} s; {summary['allocation']['rounds']} rounds"
    yield "`simulate`, 1,000 nodes, random geometric", measured, "< 120 s"


def threshold() -> Iterator[Row]:
    scenario = build_scenario(**network(500, false_alarm=1e-9))
    laws = [simulated_law(sensor, scenario.settings) for sensor in scenario.sensors]
    for bits in (1, 4, 8):
        nodes = [Transmitter(law, tuple(separating_edges(law, bits))) for law in laws]

        def work(nodes: list[Transmitter] = nodes) -> float:
            began = time.perf_counter()
            fusion_rule(nodes, scenario.settings, 500)
            return time.perf_counter() - began

        false_alarm = fusion_rule(nodes, scenario.settings, 500).point.false_alarm
        measured = f"{medians(3, work)[0]:.2f} s; false alarm {false_alarm:.2g}"
        yield f"threshold, 500 × {bits} bits, target 1e-9", measured, "< 1 s"


def ten_times_the_windows() -> Iterator[Row]:
    with scenario_file(network()) as path:
        longest = []
        for label, out in (("", []), (" with `--out`", ["--out", path.with_name("out")])):
            (short, small), (long, large) = (
                _time_and_peak("run", path, "--windows", windows, *out)
                for windows in (10**6, 10**7)
            )
            measured = f"{short:.1f} → {long:.1f} s; peak {small:.0f} → {large:.0f} MB"
            yield f"1 → 10 million windows{label}", measured, "≤ 10×; the same"
            longest.append(long)
    yield "10 million windows, with `--out` over without", f"{longest[1] / longest[0]:.1f}×", "≤ 3×"


def _time_and_peak(*arguments: object) -> tuple[float, float]:
    """The peak is the resident size of the largest process."""
    seconds, kibibytes = timed(sys.executable, "-c", PEAK, COMMAND, *arguments)
    return seconds, int(kibibytes) * 1024 / 1e6
