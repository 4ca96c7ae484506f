"""Coded frames beside whole bits: the time they take, and the detection they buy."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import fmean

from benchmarks.harness import Row, beside, medians, network, scenario_file, summary_of
from sensemble import allocate, build_scenario
from sensemble.launcher.figures.setups import FIRST, HUNDRED

WINDOWS = 2_000_000


def measure() -> Iterator[Row]:
    yield from throughput()
    yield from detection()


def throughput(windows: int = WINDOWS, repeats: int = 5) -> Iterator[Row]:
    def whole_run(path: Path) -> float:
        return summary_of("run", path, "--windows", windows)[0]

    for share in (0.01, 0.5):
        with scenario_file(network(scheme="coded", signal_share=share)) as coded:
            awake = _awake(coded)
            budget = _budget_that_wakes(awake)
            with scenario_file(network(power_budget=budget, signal_share=share)) as fitted:
                times = medians(repeats, partial(whole_run, coded), partial(whole_run, fitted))
                counts = f"{awake} and {_awake(fitted)} of 10 nodes awake"
        label = f"{windows:,} windows, `coded` beside `fitted`, {counts}, signal in {share:.0%}"
        yield label, beside(*times), "≤ 2×"


def detection() -> Iterator[Row]:
    for setup, count, margin in ((FIRST, 24, 0.10), (HUNDRED, 6, 0.17)):
        draws = setup.draws(count)
        fitted = fmean(allocate(draw.scenario("fitted")).detection for draw in draws)
        for share, frame, least in ((0.01, 1_024, margin), (0.5, 1_024, 0), (0.5, 16, -0.01)):
            keys = {"signal_share": share, "frame_windows": frame}
            coded = fmean(allocate(draw.scenario("coded", **keys)).detection for draw in draws)
            yield (
                f"detection, {setup.nodes} nodes, frames of {frame:,}, signal in {share:.0%}",
                f"{coded:.3f}; `fitted` {fitted:.3f}; {coded - fitted:+.3f}",
                f"≥ {least:+.2f}",
            )


def _awake(path: Path) -> int:
    return sum(node["bits"] > 0 for node in summary_of("run", path, "--windows", 0)[1]["nodes"])


def _budget_that_wakes(count: int) -> float:
    """The least on a ladder at which `fitted` wakes so many nodes of the same network."""
    for budget in (1.1**step for step in range(200)):
        nodes = allocate(build_scenario(**network(power_budget=budget))).nodes
        if sum(node.bits > 0 for node in nodes) >= count:
            return budget
    raise RuntimeError(f"no budget wakes {count} nodes")
