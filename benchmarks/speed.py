"""Start-up, one gossip round, and throughput."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import floors
from benchmarks.harness import Row, beside, medians, network, scenario_file, summary_of, timed

IMPORTS = "import numpy, scipy.special, zmq, msgpack, click"
DRAWS = """
import numpy as np
rng = np.random.default_rng(0)
for _ in range(10 * 2_000_000 // 10_000):
    x = rng.standard_normal((10_000, 10))
    np.einsum("ij,ij->i", x, x)
"""


def start_up() -> Iterator[Row]:
    with scenario_file(network()) as path:
        ours, floor = medians(
            9,
            lambda: summary_of("run", path, "--windows", 0)[0],
            lambda: timed(sys.executable, "-c", IMPORTS)[0],
        )
    yield "`run --windows 0`, ring of 10", beside(ours, floor), "≤ 5×"


def gossip_round() -> Iterator[Row]:
    def per_round(path: Path) -> float:
        allocation = summary_of("run", path)[1]["allocation"]
        return allocation["seconds"] / allocation["rounds"]

    # A first allocation also pays for all that a fresh process touches for the first time.
    later = {"fade_every": 8, "windows": 64}
    solvers: list[tuple[str, dict[str, Any], str]] = [
        ("`consensus`, `fitted`, first allocation", {"solver": "consensus"}, "≤ 2×"),
        (
            "`consensus`, `paper`, first allocation",
            {"solver": "consensus", "scheme": "paper"},
            "≤ 2×",
        ),
        (
            "`consensus`, `paper`, eighth allocation",
            {"solver": "consensus", "scheme": "paper", **later},
            "≤ 2×",
        ),
        (
            "a consensus round of `dual-ascent`",
            {"scheme": "paper", "solver": "dual-ascent"},
            "≤ 3×",
        ),
        ("`search` over its rounds, `fitted`", {}, "≤ 3×"),
        ("`search` over its rounds, `paper`", {"scheme": "paper"}, "≤ 3×"),
    ]
    for label, keys, target in solvers:
        with scenario_file(network(**{"windows": 0, **keys})) as path:
            ours, floor = medians(
                5,
                partial(per_round, path),
                lambda: float(timed(sys.executable, floors.__file__, "ring")[1]),
            )
        yield f"ring of 10: {label}", beside(ours, floor, "ms"), target


def throughput() -> Iterator[Row]:
    def whole_run(path: Path) -> float:
        return summary_of("run", path, "--windows", 2_000_000)[0]

    # A sleeping node draws nothing, so the second budget is one that wakes them all.
    for budget in (1, 100):
        with scenario_file(network(power_budget=budget)) as path:
            awake = sum(n["bits"] > 0 for n in summary_of("run", path, "--windows", 0)[1]["nodes"])
            ours, floor = medians(
                5, partial(whole_run, path), lambda: timed(sys.executable, "-c", DRAWS)[0]
            )
        yield f"2,000,000 windows, {awake} of 10 nodes awake", beside(ours, floor), "≤ 1.5×"
