"""`sensemble launch`: the whole network, through one ssh connection to each host.

No process starts until every host has its bundles and its ports. The results come back as they
are written, so whatever was decided is here even if the fusion center's host is lost.
"""

import json
import math
import queue
import time
from pathlib import Path
from typing import Any

import numpy as np

from sensemble.errors import InputError, RunError
from sensemble.fusion.storage.log import write_error
from sensemble.fusion.storage.recorder import Decided, EventNews
from sensemble.launcher.deploy.consignment import Consignment, opening, read_consignment
from sensemble.launcher.deploy.courier import RESULT_FILES
from sensemble.launcher.deploy.serve import outcome_of
from sensemble.launcher.deploy.ssh import Connection, Login, News
from sensemble.launcher.runtime.cluster import allow_descriptors
from sensemble.launcher.runtime.folder import write_json
from sensemble.launcher.runtime.outcome import Outcome, Style
from sensemble.launcher.runtime.signals import StopSignals
from sensemble.protocol.machine import Note
from sensemble.protocol.messages import FUSION

# Once asked to stop, the network gets this long after its last word.
_STOP_SECONDS = 10.0


def launch_network(folder: Path, out: Path, login: Login, style: Style) -> int:
    """Return the exit status."""
    consignment = read_consignment(folder)
    allow_descriptors(len(consignment.hosts))
    outcome, stop = outcome_of(consignment.fusion, out, style), StopSignals()
    outcome.claim()
    outcome.progress.say(Note(f"connecting to {', '.join(consignment.hosts)}"))
    outcome.progress.open()
    network = _Network(consignment, login, outcome, out)
    try:
        summary = network.supervise(stop)
    except RunError:
        if not stop.received:
            raise
        summary = None
    finally:
        network.close()
        outcome.progress.close()
    if summary:
        outcome.conclude(summary)
    # Being stopped is the ordinary end of a live run.
    if summary and (summary["complete"] or consignment.live):
        return 0
    if not stop.received:
        raise RunError("the fusion center was stopped before the last window")
    outcome.progress.say(Note("stopped before the last window", warning=True))
    return 128 + stop.received


class _Network:
    def __init__(self, consignment: Consignment, login: Login, outcome: Outcome, out: Path) -> None:
        self._outcome, self._out = outcome, out
        self._names = consignment.fusion.config.names
        self._ranks = {
            host: {parcel.bundle.rank for parcel in parcels}
            for host, parcels in consignment.hosts.items()
        }
        self._unready, self._lost = set(self._ranks), set[int]()
        self._pids: dict[str, int] = {}
        self._news = queue.Queue[News](maxsize=64)
        self._connections = {
            host: Connection(host, login, opening(parcels), self._news)
            for host, parcels in consignment.hosts.items()
        }

    def supervise(self, stop: StopSignals) -> dict[str, Any] | None:
        """Pass on the hosts' news until the summary comes."""
        deadline, asked = math.inf, False
        while time.monotonic() < deadline:
            if stop.received and not asked:
                if self._unready:
                    return None
                deadline, asked = time.monotonic() + _STOP_SECONDS, True
                self._tell_all("stop")
            try:
                news = self._news.get(timeout=0.1)
            except queue.Empty:
                continue
            if news.kind == "summary":
                return dict(json.loads(news.content))
            if asked and news.kind == "file":
                deadline = time.monotonic() + _STOP_SECONDS
            self._hear(news)
        return None

    def close(self) -> None:
        for connection in self._connections.values():
            connection.hang_up()
        deadline = time.monotonic() + _STOP_SECONDS
        for connection in self._connections.values():
            connection.wait(max(deadline - time.monotonic(), 0.0))

    def _tell_all(self, kind: str, content: Any = None) -> None:
        for connection in self._connections.values():
            connection.send(kind, content)

    def _hear(self, news: News) -> None:
        publish = self._outcome.publish
        match news.kind, news.content:
            case "ready", _:
                self._ready(news.host)
            case "started", pids:
                self._started(pids)
            case "note", [text, warning]:
                publish(Note(text, warning))
            case "decided", [first, count, bits]:
                alarms = np.unpackbits(np.frombuffer(bits, np.uint8), count=count)
                publish(Decided(first, alarms.astype(np.bool_)))
            case "event", record:
                publish(EventNews(record))
            case "file", [name, piece] if name in RESULT_FILES:
                self._append(self._out / name, piece)
            case "ended", [rank, code] if code or rank == FUSION:
                how = f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"
                self._lose({rank}, f"{news.host}: {self._title(rank)} {how}")
            case "failed", [text, bad_input]:
                raise (InputError if bad_input else RunError)(f"{news.host}: {text}")
            case "closed", why:
                self._lose(self._ranks[news.host], f"{news.host}: {why}")

    def _ready(self, host: str) -> None:
        self._unready.discard(host)
        if not self._unready:
            self._tell_all("start", self._outcome.lists_events)

    def _started(self, pids: dict[str, int]) -> None:
        self._pids |= pids
        if len(self._pids) > len(self._names):
            write_json(self._out / "processes.json", self._pids)
            text = f"started {len(self._names)} sensor processes and the fusion center"
            self._outcome.publish(Note(text))

    def _title(self, rank: int) -> str:
        return "the fusion center" if rank == FUSION else f"the process of node {self._names[rank]}"

    def _lose(self, ranks: set[int], text: str) -> None:
        if self._unready or FUSION in ranks:
            raise RunError(text)
        self._outcome.publish(Note(text, warning=True))
        self._lost |= ranks
        if len(self._lost) == len(self._names):
            raise RunError("every node has ended, so nothing more can be decided")

    def _append(self, path: Path, piece: bytes) -> None:
        try:
            with path.open("ab") as file:
                file.write(piece)
        except OSError as error:
            raise write_error(path, error) from None
