"""`sensemble run`: one OS process for each sensor and one for the fusion center, on loopback."""

import gc
import importlib
import math
import os
import resource
import signal
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from sensemble.errors import InputError, RunError
from sensemble.fusion.machine import FusionMachine
from sensemble.fusion.process import run_fusion
from sensemble.fusion.storage.recorder import Recorder, Update
from sensemble.launcher.runtime.children import Children, Line
from sensemble.launcher.runtime.folder import write_json
from sensemble.launcher.runtime.roles import Roles
from sensemble.launcher.runtime.signals import StopSignals
from sensemble.node.process import run_node
from sensemble.protocol.machine import Note
from sensemble.protocol.messages import FUSION
from sensemble.protocol.transport.listener import listen

MAX_PROCESSES = 500
MAX_LOCAL_LINKS = 4_000
_DESCRIPTORS_PER_PEER = 5
_SPARE_DESCRIPTORS = 64
_SILENT = "the fusion center, or every node, has not answered"


@dataclass(frozen=True)
class _InTouch:
    """Sent each second while the fusion center is running and hears at least one node."""


def check_limits(roles: Roles) -> None:
    """Refuse a cluster that this machine cannot hold, and raise the descriptor limit if need be."""
    nodes, links = len(roles.nodes), sum(len(node.neighbours) for node in roles.nodes) // 2
    if nodes > MAX_PROCESSES or links > MAX_LOCAL_LINKS:
        raise InputError(
            f"{nodes:,} nodes and {links:,} links are past the limits of `run`, {MAX_PROCESSES} "
            f"and {MAX_LOCAL_LINKS:,}; use `sensemble simulate`"
        )
    stdin = [
        n.sensor.name for n in roles.nodes if n.sensor.recording and n.sensor.recording.path == "-"
    ]
    if len(stdin) > 1:
        raise InputError(
            f"recording: nodes {stdin[0]!r} and {stdin[1]!r} cannot share one standard input; "
            "give each a named pipe"
        )
    allow_descriptors(nodes)


def allow_descriptors(peers: int) -> None:
    needed = _DESCRIPTORS_PER_PEER * peers + _SPARE_DESCRIPTORS
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and hard < needed:
        raise InputError(
            f"{peers} peers need {needed:,} file descriptors in one process, but the limit "
            f"is {hard:,}; raise it (ulimit -n {needed})"
        )
    if soft != resource.RLIM_INFINITY and soft < needed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


class Cluster:
    """Create it before starting any thread: it forks."""

    def __init__(self, roles: Roles, folder: Path | None, list_events: bool) -> None:
        self._roles, self._folder, self._list_events = roles, folder, list_events
        self._children = Children()
        # Ports are bound before any child starts, so two clusters cannot pick the same one.
        self._servers = {rank: listen("127.0.0.1", 0) for rank in roles.names}
        addresses = {rank: f"127.0.0.1:{s.getsockname()[1]}" for rank, s in self._servers.items()}
        self._endpoints = roles.endpoints(addresses)

    def start(self) -> None:
        self._preload()
        gc.freeze()  # a collection in a child would copy every shared page that it visits
        for rank in self._roles.names:
            self._children.start(
                rank, self._fusion if rank == FUSION else partial(self._node, rank)
            )
            self._servers.pop(rank).close()
        if self._folder:
            pids = {self._roles.names[rank]: c.pid for rank, c in self._children.running.items()}
            write_json(self._folder / "processes.json", pids)

    def supervise(self, publish: Callable[[Update], None], stop: StopSignals) -> dict[str, Any]:
        """Pass on the fusion center's news until it sends the summary."""
        running, timeout = self._children.running, self._roles.fusion.settings.timeout
        patience = math.ceil(max(5 * timeout, 10) + len(running) / 10)
        silent_seconds, stopping = 0, False
        while silent_seconds < (3 if stopping else patience):
            lines: dict[Any, int] = {child.line: rank for rank, child in running.items()}
            ready = wait([*lines, *([] if stopping else [stop.descriptor])], timeout=1.0)
            silent_seconds += not ready
            if not ready and silent_seconds == patience // 2:
                publish(Note(f"{_SILENT} for {silent_seconds} s", warning=True))
            if stop.descriptor in ready:
                stopping, silent_seconds = True, 0
                os.kill(running[FUSION].pid, signal.SIGTERM)
            for rank in sorted(lines[line] for line in ready if line in lines):
                news = self._hear(rank, publish, stopping)
                if isinstance(news, dict):
                    return news
                silent_seconds *= rank != FUSION
        raise RunError(f"{_SILENT} for {silent_seconds} s")

    def close(self) -> None:
        self._children.end_all()

    def _hear(self, rank: int, publish: Callable[[Update], None], stopping: bool) -> object:
        try:
            news = self._children.running[rank].line.recv()
        except (EOFError, OSError):
            self._ended(rank, publish, stopping)
            return None
        if isinstance(news, Exception):
            raise news
        if isinstance(news, Update):
            publish(news)
        return news

    def _ended(self, rank: int, publish: Callable[[Update], None], stopping: bool) -> None:
        code = self._children.reap(rank)
        how = f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"
        if rank == FUSION:
            raise RunError(f"the fusion center {how}")
        if code and not stopping:
            publish(Note(f"the process of node {self._roles.names[rank]} {how}", warning=True))
            if len(self._children.running) == 1:
                raise RunError("every node has ended, so nothing more can be decided")

    def _preload(self) -> None:
        """Import once here what each child would otherwise import for itself."""
        recordings = [node.sensor.recording for node in self._roles.nodes if node.sensor.recording]
        if recordings:
            importlib.import_module("sensemble.node.sensing.recorded")
        if any(recording.band or recording.whiten for recording in recordings):
            importlib.import_module("scipy.signal")

    def _own_server(self, rank: int) -> socket.socket:
        for other, server in self._servers.items():
            if other != rank:
                server.close()
        return self._servers[rank]

    def _node(self, rank: int, line: Line) -> None:
        # A node's warnings reach the user through the fusion center.
        config, endpoint = self._roles.nodes[rank], self._endpoints[rank]
        run_node(config, endpoint, self._own_server(rank), lambda note: None, [line.fileno()])

    def _fusion(self, line: Line) -> None:
        server, stop = self._own_server(FUSION), StopSignals([signal.SIGTERM])
        config, next_sign = self._roles.fusion, 0.0

        def observe(machine: FusionMachine) -> None:
            nonlocal next_sign
            if time.monotonic() >= next_sign and len(machine.awaited()) < len(config.names):
                next_sign = time.monotonic() + 1.0
                line.send(_InTouch())

        def publish(update: Update) -> None:
            # Whom it waits for is plain here, and would only keep a dead run looking alive.
            if not (isinstance(update, Note) and update.waiting):
                line.send(update)

        recorder = Recorder(config, self._folder, publish, self._list_events)
        stops = [line.fileno(), stop.descriptor]
        line.send(run_fusion(config, self._endpoints[FUSION], server, recorder, stops, observe))
