"""`sensemble launch`: the whole network, through one ssh connection to each host.

No process starts until every host has its bundles and its ports. The results come back as they
are written, so whatever was decided is here even if the fusion center's host is lost.
"""

import contextlib
import json
import math
import queue
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sensemble.address import split_address
from sensemble.errors import InputError, RunError
from sensemble.fusion.storage import mirror
from sensemble.fusion.storage.status import Snapshot
from sensemble.fusion.storage.updates import Decided, EventNews
from sensemble.launcher.deploy import orders
from sensemble.launcher.deploy.bundles import (
    Bundle,
    Document,
    FusionBundle,
    NodeBundle,
    bundle_from,
    read_bundles,
)
from sensemble.launcher.deploy.recordings import packed
from sensemble.launcher.deploy.serve import check_recording, version_of
from sensemble.launcher.deploy.ssh import Connection, HostNews, Login
from sensemble.launcher.runtime.folder import write_json
from sensemble.launcher.runtime.outcome import Destination, Ending, RunOutcome
from sensemble.launcher.runtime.signals import StopSignals
from sensemble.launcher.runtime.supervisor import descriptors_for
from sensemble.protocol.machine import Note
from sensemble.results import checked, summary_from
from sensemble.scoring import Tally
from sensemble.simulation import signal_present
from sensemble.tables.text import open_binary, unreadable

# Once asked to stop, the network gets this long after its last word.
_STOP_SECONDS = 10.0


@dataclass(frozen=True)
class _Upload:
    """A bundle, and the files of its recording by the names that they get on its host."""

    path: Path
    bundle: Bundle
    document: Document = field(repr=False)
    files: dict[str, Path]


def launch_network(folder: Path, login: Login, to: Destination, stop: StopSignals) -> int:
    """Return the exit status."""
    uploads = [_upload(path, document) for path, document in read_bundles(folder).items()]
    fusion, *nodes = (upload.bundle for upload in uploads)
    assert isinstance(fusion, FusionBundle)
    recordings = [node.config.sensor.recording for node in nodes if isinstance(node, NodeBundle)]
    live = any(recording and recording.live for recording in recordings)
    outcome = RunOutcome(fusion.config, fusion.scenario, fusion.seed, live, to, stop)

    def work() -> Ending | None:
        outcome.show_progress()
        with contextlib.closing(_Network(fusion, uploads, login, to, outcome)) as network:
            return network.follow(stop)

    with descriptors_for(len(uploads)):
        outcome.conduct(work)
    return outcome.status()


def _upload(path: Path, document: Document) -> _Upload:
    bundle = bundle_from(document, path)
    if not isinstance(bundle, NodeBundle) or not (recording := bundle.config.sensor.recording):
        return _Upload(path, bundle, document, {})
    if recording.path == "-":
        raise InputError(
            f"{path}: sensor.recording: `launch` has no standard input to give a node; use a "
            "named pipe, or start this network with `sensemble node`"
        )
    if not bundle.travels:
        return _Upload(path, bundle, document, {})
    check_recording(bundle)
    copy = packed(recording)
    sensor = document["sensor"] | {"recording": copy.under(".")}
    return _Upload(path, bundle, document | {"sensor": sensor}, copy.files)


def _opening(uploads: list[_Upload], watch: bool) -> Iterator[bytes]:
    """The orders that make a host ready."""
    yield orders.packed("options", {"watch": watch})
    for upload in uploads:
        yield orders.packed("bundle", (upload.path.name, json.dumps(upload.document)))
        for name, path in upload.files.items():
            yield orders.packed("file", (name, b""))  # so that even an empty file arrives
            try:
                with open_binary(path) as file:
                    while piece := file.read(orders.PIECE_BYTES):
                        yield orders.packed("file", (name, piece))
            except OSError as error:
                raise unreadable(path, error) from None
    yield orders.packed("prepare")


class _Network:
    def __init__(
        self,
        fusion: FusionBundle,
        uploads: list[_Upload],
        login: Login,
        to: Destination,
        outcome: RunOutcome,
    ) -> None:
        assert to.folder
        self._fusion, self._out, self._outcome = fusion, to.folder, outcome
        self._fusion_file, self._version = uploads[0].path, version_of(uploads[0].path)
        self._hosts = defaultdict[str, list[_Upload]](list)
        for upload in uploads:
            self._hosts[split_address(upload.bundle.endpoint.address)[0]].append(upload)
        self._unready, self._pids = set(self._hosts), dict[str, int]()
        self._shortfall: str | None = None
        self._tally = Tally()  # a host on the first release does not score its own decisions
        self._news = queue.Queue[HostNews](maxsize=64)
        outcome.publish(Note(f"connecting to {', '.join(self._hosts)}"))
        self._connections = [
            Connection(host, login, _opening(own, to.serve is not None), self._news)
            for host, own in self._hosts.items()
        ]

    def follow(self, stop: StopSignals) -> Ending | None:
        """Pass on the hosts' news until the summary comes."""
        deadline, asked = math.inf, False
        while time.monotonic() < deadline:
            if stop.received and not asked:
                if self._unready:
                    return None
                deadline, asked = time.monotonic() + _STOP_SECONDS, True
                self._tell_all("stop")
            self._notice_update()
            try:
                news = self._news.get(timeout=0.1)
            except queue.Empty:
                continue
            if news.kind == "summary":
                return self._ending(json.loads(news.content), news.host)
            if asked and news.kind == "file":
                deadline = time.monotonic() + _STOP_SECONDS
            self._hear(news)
        return None

    def close(self) -> None:
        for connection in self._connections:
            connection.hang_up()
        deadline = time.monotonic() + _STOP_SECONDS
        for connection in self._connections:
            connection.wait(max(deadline - time.monotonic(), 0.0))

    def _tell_all(self, kind: str, content: Any = None) -> None:
        for connection in self._connections:
            connection.send(kind, content)

    def _notice_update(self) -> None:
        if self._version != (version := version_of(self._fusion_file)):
            self._version = version
            self._outcome.warn(
                f"{self._fusion_file} has changed, but `launch` cannot pass that on: no node has "
                "been added or revoked. Start it again, or run `sensemble node` and "
                "`sensemble fusion` on the hosts, which do take up a new bundle"
            )

    def _hear(self, news: HostNews) -> None:
        outcome, host = self._outcome, news.host
        match news.kind, news.content:
            case "ready", _:
                self._unready.discard(host)
                if not self._unready:
                    self._tell_all("start", outcome.lists_events)
            case "started", pids:
                self._started(pids)
            case "note", [text, warning]:
                outcome.publish(Note(text, warning))
            case "whole note", text:
                outcome.publish(checked(Note, json.loads(text), host))
            case "decided", [first, count, bits]:
                self._decided(first, count, bits)
            case "event", record:
                outcome.publish(EventNews(record))
            case "snapshot", text:
                outcome.publish(checked(Snapshot, json.loads(text), host))
            case "file" | "replace" | "remove", content:
                mirror.apply(self._out, news.kind, content)
            case "shortfall", text:
                self._shortfall = text
            case "ended", [rank, code]:
                outcome.exited(rank, code, f"{host}: ")
            case "failed", [text, bad_input]:
                raise (InputError if bad_input else RunError)(f"{host}: {text}")
            case "closed", why if self._unready:
                raise RunError(f"{host}: {why}")
            case "closed", why:
                outcome.lose([each.bundle.rank for each in self._hosts[host]], f"{host}: {why}")

    def _started(self, pids: dict[str, int]) -> None:
        self._pids |= pids
        if len(self._pids) > (nodes := len(self._fusion.endpoint.peers)):
            write_json(self._out / "processes.json", self._pids)
            self._outcome.publish(Note(f"started {nodes} sensor processes and the fusion center"))

    def _decided(self, first: int, count: int, bits: bytes) -> None:
        alarms = np.unpackbits(np.frombuffer(bits, np.uint8), count=count).astype(np.bool_)
        if (seed := self._fusion.seed) is not None:
            share = self._fusion.config.settings.signal_share
            self._tally.add(alarms, signal_present(seed, first, count, share))
        self._outcome.publish(Decided(first, alarms, first + count))

    def _ending(self, content: Any, host: str) -> Ending:
        summary = summary_from(content, f"{host}: the summary")
        if summary.seed is None and self._fusion.seed is not None:
            measured = replace(summary.measured, **asdict(self._tally.rates()))
            summary = replace(summary, measured=measured)
        return Ending(summary, self._shortfall)
