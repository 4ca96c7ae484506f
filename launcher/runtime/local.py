"""`run` and `simulate`: the whole network on this machine."""

import contextlib
import math
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from sensemble.errors import InputError, RunError
from sensemble.fusion.machine import FusionMachine
from sensemble.fusion.storage.updates import Decided, Update
from sensemble.launcher.runtime.folder import write_json
from sensemble.launcher.runtime.memory import MemoryNetwork
from sensemble.launcher.runtime.outcome import Destination, Ending, RunOutcome
from sensemble.launcher.runtime.roles import Roles, is_live, roles_of, supervised
from sensemble.launcher.runtime.signals import Abandoned, StopSignals
from sensemble.launcher.runtime.supervisor import (
    CROWD,
    Exit,
    InTouch,
    Process,
    Supervisor,
    descriptors_for,
)
from sensemble.protocol.machine import Note
from sensemble.protocol.messages import FUSION
from sensemble.protocol.transport.listener import listen
from sensemble.scenario.loading import Scenario

MAX_PROCESSES = 500
MAX_LOCAL_LINKS = 4_000
# Each process of a large cluster starts a little after the one before.
_START_SECONDS_PER_NODE = 0.05
_STOP_SECONDS = 3.0
_SILENT = "the fusion center, or every node, has not answered"


def run_cluster(
    scenario: Scenario, pace: float | None, to: Destination, stop: StopSignals
) -> RunOutcome:
    """One OS process for each sensor and one for the fusion center, on loopback."""
    _check_limits(scenario)
    nodes, settings = len(scenario.sensors), scenario.settings
    if nodes > CROWD and settings.timeout < nodes // 16:
        scenario = replace(scenario, settings=replace(settings, timeout=float(nodes // 16)))
    patience = scenario.settings.timeout + _START_SECONDS_PER_NODE * len(scenario.sensors)
    roles = roles_of(scenario, pace, patience)
    roles = replace(roles, fusion=supervised(roles.fusion))
    outcome = _outcome(scenario, roles, to, stop)
    if (timeout := scenario.settings.timeout) != settings.timeout:
        outcome.publish(Note(f"{nodes} nodes share this machine, so the timeout is {timeout:g} s"))
    with descriptors_for(len(roles.nodes)):
        outcome.conduct(partial(_on_processes, roles, to.folder, outcome, stop))
    return outcome


def run_in_memory(scenario: Scenario, to: Destination, stop: StopSignals) -> RunOutcome:
    if is_live(scenario):
        raise InputError(f"{scenario.source}: live sensors need real time; use `sensemble run`")
    roles = roles_of(scenario)
    roles = replace(roles, fusion=supervised(roles.fusion))
    outcome = _outcome(scenario, roles, to, stop)
    outcome.conduct(partial(_in_memory, roles, outcome, stop))
    return outcome


def _outcome(scenario: Scenario, roles: Roles, to: Destination, stop: StopSignals) -> RunOutcome:
    seed = None if scenario.recorded else scenario.seed
    return RunOutcome(roles.fusion, scenario.source, seed, is_live(scenario), to, stop)


def _check_limits(scenario: Scenario) -> None:
    nodes, links = len(scenario.sensors), len(scenario.links)
    if nodes > MAX_PROCESSES or links > MAX_LOCAL_LINKS:
        raise InputError(
            f"{nodes:,} nodes and {links:,} links are past the limits of `run`, {MAX_PROCESSES} "
            f"and {MAX_LOCAL_LINKS:,}; use `sensemble simulate`"
        )
    stdin = [s.name for s in scenario.sensors if s.recording and s.recording.path == "-"]
    if len(stdin) > 1:
        raise InputError(
            f"recording: nodes {stdin[0]!r} and {stdin[1]!r} cannot share one standard input; "
            "give each a named pipe"
        )


def _on_processes(
    roles: Roles, folder: Path | None, outcome: RunOutcome, stop: StopSignals
) -> Ending:
    names = roles.names
    outcome.publish(Note(f"starting {len(names)} processes: the sensors and the fusion center"))
    with contextlib.ExitStack() as stack:
        servers = {rank: stack.enter_context(listen("127.0.0.1", 0)) for rank in names}
        addresses = {rank: f"127.0.0.1:{s.getsockname()[1]}" for rank, s in servers.items()}
        endpoints = roles.endpoints(addresses)
        processes = [Process(roles.fusion, endpoints[FUSION], servers[FUSION])]
        processes += [Process(n, endpoints[n.rank], servers[n.rank]) for n in roles.nodes]
        supervisor = stack.enter_context(contextlib.closing(Supervisor()))
        supervisor.start(processes, outcome.recorder)
        if folder:
            write_json(folder / "processes.json", {names[r]: p for r, p in supervisor.pids.items()})
        outcome.show_progress()
        patience = math.ceil(max(5 * roles.fusion.settings.timeout, 10) + len(names) / 10)
        return _follow(supervisor, outcome, stop, patience)


def _follow(
    supervisor: Supervisor, outcome: RunOutcome, stop: StopSignals, patience: int
) -> Ending:
    """Pass on the news until the fusion center ends.

    Silence is counted in waits, not by the clock, which also runs while the whole job is paused.
    """
    silent, stopping = 0.0, False
    while silent < (_STOP_SECONDS if stopping else patience):
        if stop.received and not stopping:
            stopping, silent = True, 0.0
            supervisor.stop()
        began, before = time.monotonic(), silent
        heard = supervisor.news(1.0, [] if stopping else [stop.descriptor])
        silent += min(time.monotonic() - began, 1.0)
        for rank, news in heard:
            match news:
                case Ending():
                    return news
                case InputError() | RunError():
                    raise news
                case Exit(code):
                    outcome.exited(rank, code)
                case InTouch() | Decided():
                    silent = 0.0
            # Whom each waits for is plain here.
            if isinstance(news, Update) and not (isinstance(news, Note) and news.waiting):
                outcome.publish(news)
        if before < patience // 2 <= silent:
            outcome.publish(Note(f"{_SILENT} for {silent:.0f} s", warning=True))
    raise RunError(f"{_SILENT} for {silent:.0f} s")


def _in_memory(roles: Roles, outcome: RunOutcome, stop: StopSignals) -> Ending | None:
    started, allocating, shortfall = time.monotonic(), 0.0, None

    def after_step(fusion: FusionMachine) -> None:
        nonlocal allocating, shortfall
        shortfall = fusion.shortfall
        if fusion.plan is None:
            allocating = time.monotonic() - started
        if stop.received:
            stop.abandon_after(None)
            fusion.stop()

    outcome.show_progress()
    recorder = outcome.recorder(outcome.publish)
    try:
        stop.abandon_after(_STOP_SECONDS)  # one step may be a pass over a whole recording
        summary = MemoryNetwork(roles, say=outcome.publish).run(recorder, after_step)
    except Abandoned:
        return None
    finally:
        stop.abandon_after(None)
    allocation = replace(summary.allocation, seconds=allocating)  # the nodes' clock is virtual
    return Ending(replace(summary, allocation=allocation), shortfall)
