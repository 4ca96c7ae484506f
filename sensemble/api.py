"""Running a whole network from Python."""

import contextlib
import math
import numbers
import os
import signal
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from sensemble.errors import InputError, RunError
from sensemble.fusion.storage.updates import Collector
from sensemble.launcher.runtime.local import run_cluster, run_in_memory
from sensemble.launcher.runtime.outcome import Destination, RunOutcome
from sensemble.launcher.runtime.roles import overridden
from sensemble.launcher.runtime.signals import StopSignals
from sensemble.results import Result
from sensemble.scenario.loading import Scenario, load_scenario
from sensemble.settings import MAX_WINDOWS

PathLike = str | os.PathLike[str]


def simulate(
    scenario: Scenario | PathLike,
    windows: int | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
) -> Result:
    """Run the network in this process, with the same decisions as `run`.

    `scenario` is a `Scenario`, or the path of a file. `windows` and `seed` win over its own.
    With `out`, that folder also gets the files and the report that the command writes.
    Nothing is printed: the warnings are in `summary.warnings`.

    Raises InputError for bad input, and RunError if the run cannot reach its last window.
    """
    return _result(partial(run_in_memory, _checked(scenario, windows, seed)), out)


def run(
    scenario: Scenario | PathLike,
    windows: int | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    *,
    pace: float | None = None,
) -> Result:
    """Like `simulate`, with one OS process for each sensor, over TCP on loopback.

    `pace` is the real time of each window, in seconds; without it the run goes flat out.
    Ctrl-C keeps in `out` what was decided, and raises KeyboardInterrupt. For live sensors it is
    the ordinary end, and the result is returned.
    """
    if pace is not None and not (isinstance(pace, numbers.Real) and 0 <= float(pace) < math.inf):
        raise InputError(f"pace: should be a number of seconds (it is {pace!r})")
    checked = _checked(scenario, windows, seed)
    return _result(partial(run_cluster, checked, float(pace) if pace else None), out)


def _checked(scenario: Scenario | PathLike, windows: int | None, seed: int | None) -> Scenario:
    if isinstance(scenario, str | os.PathLike):
        scenario = load_scenario(scenario)
    elif not isinstance(scenario, Scenario):
        raise InputError(
            f"scenario: should be a Scenario or a path, not {type(scenario).__name__}; "
            "see build_scenario and load_scenario"
        )
    return overridden(
        scenario, _whole("windows", windows, MAX_WINDOWS), _whole("seed", seed, 2**63 - 1)
    )


def _whole(name: str, value: object, most: int) -> int | None:
    if value is None:
        return None
    if type(value) is bool or not (
        isinstance(value, int | float | np.integer) and 0 <= value <= most and value % 1 == 0
    ):
        raise InputError(f"{name}: should be a whole number from 0 to {most:,} (it is {value!r})")
    return int(value)


def _result(work: Callable[[Destination, StopSignals], RunOutcome], out: PathLike | None) -> Result:
    # Ctrl-C is borrowed only where it would otherwise raise KeyboardInterrupt in this thread.
    in_main = threading.current_thread() is threading.main_thread()
    ours = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    collector = Collector()
    folder = None if out is None else Path(out).absolute()
    with contextlib.closing(StopSignals([signal.SIGINT] if ours else [])) as stop:
        try:
            outcome = work(Destination(folder, collector=collector), stop)
        except OSError as error:  # such as too few processes or descriptors
            raise RunError(str(error)) from error
    if outcome.status() or not outcome.summary or (stop.received and not outcome.summary.live):
        raise KeyboardInterrupt
    return collector.result(outcome.summary)
