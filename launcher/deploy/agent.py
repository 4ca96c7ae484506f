"""The far end of `launch`: it runs one host's processes for as long as the launcher is there.

Bundles arrive on standard input and stay in memory. Recordings and results pass through a private
temporary folder.
"""

import contextlib
import gc
import json
import os
import signal
import socket
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import numpy as np

from sensemble.errors import InputError, RunError
from sensemble.fusion.process import run_fusion
from sensemble.fusion.storage.recorder import Decided, EventNews, Recorder
from sensemble.launcher.deploy import orders
from sensemble.launcher.deploy.bundles import Bundle, FusionBundle, NodeBundle, bundle_from
from sensemble.launcher.deploy.courier import Courier
from sensemble.launcher.deploy.serve import check_recording
from sensemble.launcher.runtime.children import Children, Line
from sensemble.launcher.runtime.cluster import allow_descriptors
from sensemble.launcher.runtime.signals import StopSignals
from sensemble.node.process import run_node
from sensemble.protocol.machine import Note
from sensemble.protocol.messages import FUSION
from sensemble.protocol.transport.listener import listen_at

_INPUT, _OUTPUT = 0, 1
# All hosts start at once, so a neighbour that is silent for this long is out of reach.
_PATIENCE_SECONDS = 30.0


def serve_launcher() -> None:
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit())
    orders.write_all(_OUTPUT, b"\n" + orders.GREETING + orders.VERSION + b"\n")
    with tempfile.TemporaryDirectory(prefix="sensemble-") as folder:
        agent = _Agent(Path(folder))
        try:
            with contextlib.suppress(EOFError, BrokenPipeError):
                agent.serve()
        finally:
            agent.children.end_all()


class _Agent:
    def __init__(self, folder: Path) -> None:
        self.children = Children()
        self._folder = folder
        self._courier = Courier(_OUTPUT, folder)
        self._bundles: list[Bundle] = []
        self._servers: dict[int, socket.socket] = {}

    def serve(self) -> None:
        reader, heard_at = orders.OrderReader(_INPUT), time.monotonic()
        while time.monotonic() < heard_at + orders.SILENCE_SECONDS:
            lines: dict[Any, int] = {c.line: rank for rank, c in self.children.running.items()}
            for ready in wait([_INPUT, *lines], orders.ALIVE_SECONDS):
                if ready in lines:
                    self._relay(lines[ready])
                    continue
                heard_at = time.monotonic()
                for kind, content in reader.read():
                    self._obey(kind, content)

    def _obey(self, kind: str, content: Any) -> None:
        try:
            match kind:
                case "bundle":
                    self._take_bundle(*content)
                case "file":
                    self._take_piece(*content)
                case "prepare":
                    self._prepare()
                case "start":
                    self._start(list_events=content)
                case "stop" if FUSION in self.children.running:
                    os.kill(self.children.running[FUSION].pid, signal.SIGTERM)
        except (InputError, RunError, OSError) as error:
            # The courier has not started: all that can fail here comes before it.
            orders.write_all(_OUTPUT, orders.packed("failed", _failure(error)))
            raise EOFError from None

    def _take_bundle(self, name: str, text: str) -> None:
        bundle = bundle_from(json.loads(text), Path(name))
        recording = bundle.config.sensor.recording if isinstance(bundle, NodeBundle) else None
        if isinstance(bundle, NodeBundle) and bundle.travels and recording:
            place = self._folder / str(bundle.rank)
            place.mkdir()
            bundle = bundle.reading(str(place / Path(recording.path).name), live=False)
        self._bundles.append(bundle)

    def _take_piece(self, name: str, piece: bytes) -> None:
        with (self._folder / str(self._bundles[-1].rank) / Path(name).name).open("ab") as file:
            file.write(piece)

    def _prepare(self) -> None:
        allow_descriptors(max(len(self._bundles), *(len(b.endpoint.peers) for b in self._bundles)))
        for bundle in self._bundles:
            if isinstance(bundle, NodeBundle):
                check_recording(bundle)
            self._servers[bundle.rank] = listen_at(bundle.endpoint.address)
        orders.write_all(_OUTPUT, orders.packed("ready"))

    def _start(self, list_events: bool) -> None:
        gc.freeze()  # a collection in a child would copy every shared page that it visits
        for bundle in self._bundles:
            if isinstance(bundle, NodeBundle):
                self.children.start(bundle.rank, partial(self._node, bundle))
            else:
                self.children.start(FUSION, partial(self._fusion, bundle, list_events))
            self._servers.pop(bundle.rank).close()
        self._courier.start()
        pids = {bundle.name: self.children.running[bundle.rank].pid for bundle in self._bundles}
        self._courier.send("started", pids)

    def _relay(self, rank: int) -> None:
        send = self._courier.send
        try:
            news = self.children.running[rank].line.recv()
        except (EOFError, OSError):
            send("ended", (rank, self.children.reap(rank)))
            return
        match news:
            case Note(text, warning):
                send("note", (text, warning))
            case Decided(first, alarms):
                send("decided", (first, len(alarms), np.packbits(alarms).tobytes()))
            case EventNews(record):
                send("event", record)
            case Exception():
                send("failed", _failure(news))
            case _:
                send("summary", json.dumps(news))

    def _own_server(self, rank: int) -> socket.socket:
        """In a child."""
        for other, server in self._servers.items():
            if other != rank:
                server.close()
        return self._servers[rank]

    def _node(self, bundle: NodeBundle, line: Line) -> None:
        def say(note: Note) -> None:
            if note.waiting:  # its warnings reach the user through the fusion center
                line.send(Note(f"node {bundle.name}: {note.text}"))

        config = replace(bundle.config, patience=_PATIENCE_SECONDS)
        run_node(config, bundle.endpoint, self._own_server(bundle.rank), say, [line.fileno()])

    def _fusion(self, bundle: FusionBundle, list_events: bool, line: Line) -> None:
        server, stop = self._own_server(FUSION), StopSignals([signal.SIGTERM])
        recorder = Recorder(bundle.config, self._folder, line.send, list_events)
        stops = [line.fileno(), stop.descriptor]
        line.send(run_fusion(bundle.config, bundle.endpoint, server, recorder, stops))


def _failure(error: Exception) -> tuple[str, bool]:
    """The message, and whether the user's input is at fault."""
    return str(error), isinstance(error, InputError)
