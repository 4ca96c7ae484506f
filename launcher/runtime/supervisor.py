"""Runs one machine's nodes and fusion center as forked processes that cannot outlive their parent.

Forking shares the imported libraries, so a child starts in milliseconds and costs a few
megabytes. It also hands over what no file could hold: a user's own function, or an array.
"""

import contextlib
import ctypes
import gc
import mmap
import os
import resource
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, NoReturn

from sensemble.detectors.base import detector_of
from sensemble.errors import InputError, RunError
from sensemble.fusion.config import FusionConfig
from sensemble.fusion.machine import FusionMachine
from sensemble.fusion.process import run_fusion
from sensemble.fusion.storage.recorder import Recorder
from sensemble.fusion.storage.updates import Update
from sensemble.launcher.runtime.imports import collector_paused
from sensemble.launcher.runtime.outcome import Ending
from sensemble.launcher.runtime.signals import STOP_SIGNALS, StopSignals
from sensemble.node.config import NodeConfig
from sensemble.node.process import run_node
from sensemble.node.solvers.base import solver_of
from sensemble.protocol.machine import Note
from sensemble.protocol.messages import FUSION
from sensemble.protocol.transport.descriptors import allow_descriptors, out_of_descriptors
from sensemble.protocol.transport.endpoint import Endpoint
from sensemble.schemes.base import scheme_of
from sensemble.settings import MAX_NODES

# With more nodes than this on one machine, a process may wait seconds for its turn.
CROWD = 150
_PR_SET_PDEATHSIG = 1
_ROOM_TO_GROW = 1_024  # for nodes that join later, and for the calling program's own files
# A fork by another thread would inherit a child's end of its line, and so hide that child's end.
_FORKING = threading.Lock()
# The caller's own limit on open files, once for each run under way. The last to end restores it.
_limits: list[tuple[int, int]] = []


@dataclass(frozen=True)
class Process:
    """Its port is bound before any process starts, so that a busy one is found in time."""

    config: NodeConfig | FusionConfig
    endpoint: Endpoint
    server: socket.socket

    @property
    def rank(self) -> int:
        return self.config.rank if isinstance(self.config, NodeConfig) else FUSION


@dataclass(frozen=True)
class Exit:
    code: int  # negative for a signal


@dataclass(frozen=True)
class InTouch:
    """Sent each second while the fusion center is running and hears at least one node."""


News = Update | Ending | Exit | InTouch | InputError | RunError
RecorderFactory = Callable[[Callable[[Update], None]], Recorder]


@contextlib.contextmanager
def descriptors_for(peers: int) -> Iterator[None]:
    """Raise the limit on open files, if need be, for as long as the run lasts."""
    with _FORKING:
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        try:
            allow_descriptors(peers)
        except RunError as error:
            raise InputError(str(error)) from None
        if 0 <= soft < (wanted := 8 * peers + _ROOM_TO_GROW):
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        _limits.append(_limits[0] if _limits else (soft, hard))
    try:
        with out_of_descriptors():
            yield
    finally:
        with _FORKING:
            if len(_limits) == 1:
                resource.setrlimit(resource.RLIMIT_NOFILE, _limits[0])
            _limits.pop()


class Supervisor:
    def __init__(self) -> None:
        self.pids: dict[int, int] = {}  # by rank, of those still running
        # A line carries pickles, but only up from our own fork. Its end of file means "stop".
        self._lines: dict[int, Connection] = {}
        self._failed = mmap.mmap(-1, MAX_NODES)  # a flag for each rank, shared with the children
        self._libc = ctypes.CDLL(None) if sys.platform == "linux" else None

    def start(self, processes: Sequence[Process], recorder: RecorderFactory) -> None:
        _preload(processes)
        for process in processes:
            with _FORKING, _signals_held():
                ours, theirs = Pipe()
                parent, self._lines[process.rank] = os.getpid(), ours
                with theirs, process.server:
                    if (pid := os.fork()) == 0:
                        self._live(process, processes, recorder, theirs, parent)
                self.pids[process.rank] = pid

    def news(self, seconds: float, descriptors: Sequence[int] = ()) -> list[tuple[int, News]]:
        """What each process says next, by rank. The wait also ends if a descriptor is readable."""
        ranks: dict[Any, int] = {line: rank for rank, line in self._lines.items()}
        ready = wait([*ranks, *descriptors], seconds)
        return [(r, self._hear(r)) for r in sorted(ranks[each] for each in ready if each in ranks)]

    def stop(self) -> None:
        """The fusion center stores what it has, and tells the nodes."""
        if FUSION in self.pids:
            os.kill(self.pids[FUSION], signal.SIGTERM)

    def close(self) -> None:
        """Nothing that is still running holds anything unsaved, and it may be frozen."""
        with _signals_held():
            for pid in self.pids.values():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            for rank in list(self.pids):
                self._reap(rank)
            for line in self._lines.values():
                line.close()

    def _hear(self, rank: int) -> News:
        try:
            news: News = self._lines[rank].recv()
        except (EOFError, OSError):
            self._lines.pop(rank).close()
            if (code := self._reap(rank)) and rank != FUSION:
                self._failed[rank] = True
            return Exit(code)
        return news

    def _reap(self, rank: int) -> int:
        try:
            return os.waitstatus_to_exitcode(os.waitpid(self.pids.pop(rank), 0)[1])
        except ChildProcessError:  # the program that called us collects its children itself
            return 0

    def _live(
        self,
        process: Process,
        everyone: Sequence[Process],
        recorder: RecorderFactory,
        line: Connection,
        parent: int,
    ) -> NoReturn:
        """All that a child does."""
        status = 1
        try:
            gc.freeze()  # a collection would copy every shared page that it visits
            for inherited in self._lines.values():
                inherited.close()
            for other in everyone:
                if other is not process:
                    other.server.close()
            if self._libc:  # unlike the line's end of file, this also reaches a frozen child
                self._libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            if len(everyone) > CROWD + 1 and process.rank != FUSION:
                os.nice(19)  # the fusion center has as much to do as all of them together
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            if os.getppid() == parent:
                self._work(process, recorder, line)
                status = 0
        except BaseException as error:
            with contextlib.suppress(OSError):
                line.send(_for_the_parent(error))
        finally:
            os._exit(status)

    def _work(self, process: Process, recorder: RecorderFactory, line: Connection) -> None:
        config, endpoint, server = process.config, process.endpoint, process.server
        if isinstance(config, NodeConfig):

            def say(note: Note) -> None:
                if note.waiting or note.reading:  # warnings go by way of the fusion center
                    line.send(note)

            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
            run_node(config, endpoint, server, say, [line.fileno()])
            return

        shortfall, next_look = None, 0.0

        def observe(machine: FusionMachine) -> None:
            nonlocal shortfall, next_look
            shortfall = machine.shortfall
            if time.monotonic() >= next_look:
                next_look = time.monotonic() + 1.0
                for rank in endpoint.peers:
                    if self._failed[rank]:
                        machine.give_up_on(rank)
                if len(machine.awaited()) < len(endpoint.peers):
                    line.send(InTouch())

        stops = [line.fileno(), StopSignals([signal.SIGTERM]).descriptor]
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        summary = run_fusion(config, endpoint, server, recorder(line.send), stops, observe)
        line.send(Ending(summary, shortfall))


@contextlib.contextmanager
def _signals_held() -> Iterator[None]:
    """So that no child runs its parent's handlers, and none is forgotten."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _for_the_parent(error: BaseException) -> News:
    if isinstance(error, InputError | RunError):
        return error
    if isinstance(error, OSError | MemoryError):
        return RunError(str(error) or "out of memory")
    # A fault in the code. Like any other loss of one node, it need not end the run.
    return Note("".join(traceback.format_exception(error)).rstrip(), warning=True)


@collector_paused()
def _preload(processes: Sequence[Process]) -> None:
    """Import once here what each child would otherwise import for itself."""
    settings = processes[0].config.settings
    for find in (detector_of, scheme_of, solver_of):
        find(settings)
    sensors = [each.config.sensor for each in processes if isinstance(each.config, NodeConfig)]
    if recordings := [sensor.recording for sensor in sensors if sensor.recording]:
        from sensemble.node.sensing.recorded import preload

        preload(recordings)
