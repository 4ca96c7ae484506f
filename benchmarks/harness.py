"""Running the command and its floors, and comparing them."""

import contextlib
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

COMMAND = str(Path(sys.executable).with_name("sensemble"))

Row = tuple[str, str, str]


def network(nodes: int = 10, links: str = "ring", seed: int = 1, **keys: Any) -> dict[str, Any]:
    """The keys of a draw of the paper's first set-up."""
    first = {"power_budget": nodes / 10, "false_alarm": 0.1, "window_samples": 10, "links": links}
    return first | keys | {"random": {"nodes": nodes, "seed": seed}}


@contextlib.contextmanager
def scenario_file(keys: dict[str, Any]) -> Iterator[Path]:
    lines = [
        f"{key}{suffix} = {json.dumps(value)}"
        for key, entry in keys.items()
        for suffix, value in (
            [(f".{k}", v) for k, v in entry.items()] if isinstance(entry, dict) else [("", entry)]
        )
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scenario.toml")
        path.write_text("\n".join(lines))
        yield path


def timed(*command: object) -> tuple[float, str]:
    began = time.perf_counter()
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
    return time.perf_counter() - began, done.stdout


def summary_of(*arguments: object) -> tuple[float, dict[str, Any]]:
    seconds, output = timed(COMMAND, *arguments, "--json")
    return seconds, json.loads(output)


def medians(repeats: int, *works: Callable[[], float]) -> list[float]:
    """Interleaved, so that a change in the machine's load touches all of them alike."""
    runs = [[work() for work in works] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*runs, strict=True)]


def beside(measured: float, floor: float, unit: str = "s") -> str:
    scale = 1e3 if unit == "ms" else 1
    return (
        f"{measured * scale:.3g} {unit}; floor {floor * scale:.3g} {unit}; {measured / floor:.2f}×"
    )
