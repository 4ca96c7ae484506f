"""`run` and `simulate`, from a scenario to a concluded outcome."""

import time
from pathlib import Path

from sensemble.errors import InputError, RunError
from sensemble.fusion.machine import FusionMachine
from sensemble.fusion.storage.recorder import Recorder
from sensemble.launcher.runtime.cluster import Cluster, check_limits
from sensemble.launcher.runtime.memory import MemoryNetwork
from sensemble.launcher.runtime.outcome import Outcome, Style
from sensemble.launcher.runtime.roles import is_live, roles_of
from sensemble.launcher.runtime.signals import StopSignals
from sensemble.protocol.machine import Note
from sensemble.scenario.loading import Scenario

# Each process of a large cluster starts a little after the one before.
_START_SECONDS_PER_NODE = 0.05


def run_cluster(scenario: Scenario, pace: float | None, folder: Path | None, style: Style) -> int:
    """Return the exit status."""
    if pace and is_live(scenario):
        raise InputError("--pace: live sensors set their own pace")
    patience = scenario.settings.timeout + _START_SECONDS_PER_NODE * len(scenario.sensors)
    roles = roles_of(scenario, pace, patience)
    check_limits(roles)
    outcome = _outcome(scenario, folder, style)
    outcome.progress.say(
        Note(f"starting {len(roles.nodes) + 1} processes: the sensors and the fusion center")
    )
    stop, cluster = StopSignals(), Cluster(roles, folder, outcome.lists_events)
    try:
        cluster.start()
        outcome.progress.open()
        summary = cluster.supervise(outcome.publish, stop)
    except RunError:
        if stop.received:
            return _interrupted(outcome, stop.received)
        raise
    finally:
        cluster.close()
        outcome.progress.close()
    outcome.conclude(summary)
    # Being stopped is the ordinary end of a live run.
    if summary["complete"] or is_live(scenario):
        return 0
    if stop.received:
        return _interrupted(outcome, stop.received)
    raise RunError("the fusion center was stopped before the last window")


def run_in_memory(scenario: Scenario, folder: Path | None, style: Style) -> int:
    """Return the exit status."""
    if is_live(scenario):
        raise InputError(f"{scenario.source}: live sensors need real time; use `sensemble run`")
    roles = roles_of(scenario)
    outcome, stop = _outcome(scenario, folder, style), StopSignals()
    started, allocating = time.monotonic(), 0.0

    def after_step(fusion: FusionMachine) -> None:
        nonlocal allocating
        if fusion.plan is None:
            allocating = time.monotonic() - started
        if stop.received:
            fusion.stop()

    outcome.progress.open()
    try:
        recorder = Recorder(roles.fusion, folder, outcome.publish, outcome.lists_events)
        summary = MemoryNetwork(roles).run(recorder, after_step)
    except RunError:
        if stop.received:
            return _interrupted(outcome, stop.received)
        raise
    finally:
        outcome.progress.close()
    summary["allocation"]["seconds"] = allocating  # the nodes' own clock here is virtual
    outcome.conclude(summary)
    return _interrupted(outcome, stop.received) if stop.received else 0


def _outcome(scenario: Scenario, folder: Path | None, style: Style) -> Outcome:
    seed = None if scenario.recorded else scenario.seed
    outcome = Outcome(scenario.source, scenario.windows, seed, folder, style)
    outcome.claim()
    return outcome


def _interrupted(outcome: Outcome, number: int) -> int:
    outcome.progress.say(Note("stopped before the last window", warning=True))
    return 128 + number
