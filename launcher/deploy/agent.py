"""The far end of `launch`: it runs one host's processes for as long as the launcher is there.

Bundles arrive on standard input and stay in memory. Recordings and results pass through a private
temporary folder.
"""

import contextlib
import json
import queue
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import numpy as np

from sensemble.errors import InputError, RunError
from sensemble.fusion.storage.files import EVENTS_FILE
from sensemble.fusion.storage.mirror import Mirror
from sensemble.fusion.storage.recorder import Recorder, Run
from sensemble.fusion.storage.status import Snapshot
from sensemble.fusion.storage.updates import Decided, EventNews, Update
from sensemble.launcher.deploy import orders
from sensemble.launcher.deploy.bundles import Bundle, FusionBundle, NodeBundle, bundle_from
from sensemble.launcher.deploy.serve import check_recording
from sensemble.launcher.runtime.outcome import Ending
from sensemble.launcher.runtime.roles import supervised
from sensemble.launcher.runtime.supervisor import Exit, News, Process, Supervisor, descriptors_for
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
    with contextlib.ExitStack() as stack, contextlib.suppress(EOFError, BrokenPipeError):
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="sensemble-"))
        _Agent(Path(folder), stack).serve()


class _Agent:
    def __init__(self, folder: Path, stack: contextlib.ExitStack) -> None:
        self._folder, self._stack = folder, stack
        self._place = folder  # for the recording of the latest bundle
        self._supervisor = stack.enter_context(contextlib.closing(Supervisor()))
        self._options: dict[str, Any] | None = None  # the first release's launcher sends none
        self._bundles: dict[int, Bundle] = {}
        self._processes: list[Process] = []
        self._outbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def serve(self) -> None:
        reader, heard_at = orders.OrderReader(_INPUT), time.monotonic()
        while time.monotonic() < heard_at + orders.SILENCE_SECONDS:
            for rank, news in self._supervisor.news(orders.ALIVE_SECONDS, [_INPUT]):
                self._relay(rank, news)
            if wait([_INPUT], 0):
                heard_at = time.monotonic()
                for kind, content in reader.read():
                    self._obey(kind, content)

    def _obey(self, kind: str, content: Any) -> None:
        try:
            match kind:
                case "options":
                    self._options = content
                case "bundle":
                    self._take_bundle(*content)
                case "file":
                    self._take_piece(*content)
                case "prepare":
                    self._prepare()
                case "start":
                    self._start(list_events=content)
                case "stop":
                    self._supervisor.stop()
        except (InputError, RunError, OSError) as error:
            # Nothing else is writing yet: all that can fail here comes before the sender starts.
            orders.write_all(_OUTPUT, orders.packed("failed", _failure(error)))
            raise EOFError from None

    def _take_bundle(self, name: str, text: str) -> None:
        self._place = self._folder / str(len(self._bundles))
        document = json.loads(text)
        bundle = bundle_from(document, self._place / Path(name).name)
        if isinstance(bundle, NodeBundle) and bundle.travels and self._options is None:
            document["sensor"]["recording"] = Path(document["sensor"]["recording"]).name
            bundle = bundle_from(document, self._place / Path(name).name)
        self._bundles[bundle.rank] = bundle

    def _take_piece(self, name: str, piece: bytes) -> None:
        if not (path := (self._place / name).resolve()).is_relative_to(self._place.resolve()):
            raise InputError(f"{name}: is outside the folder of its recording")
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:
            file.write(piece)

    def _prepare(self) -> None:
        peers = max(len(bundle.endpoint.peers) for bundle in self._bundles.values())
        self._stack.enter_context(descriptors_for(max(peers, len(self._bundles))))
        for bundle in self._bundles.values():
            if isinstance(bundle, NodeBundle):
                check_recording(bundle)
            config = (
                replace(bundle.config, patience=_PATIENCE_SECONDS)
                if isinstance(bundle, NodeBundle)
                else supervised(bundle.config)
            )
            server = listen_at(bundle.endpoint.address)
            self._processes.append(Process(config, bundle.endpoint, server))
        orders.write_all(_OUTPUT, orders.packed("ready"))

    def _start(self, list_events: bool) -> None:
        def recorder(publish: Callable[[Update], None]) -> Recorder:
            fusion, watch = self._bundles[FUSION], (self._options or {}).get("watch", False)
            assert isinstance(fusion, FusionBundle)
            run = Run(fusion.scenario, fusion.seed, watch=watch)
            return Recorder(fusion.config, self._folder, publish, list_events, run)

        self._supervisor.start(self._processes, recorder)
        threading.Thread(target=self._send_all, daemon=True).start()
        self._send("started", {self._bundles[r].name: p for r, p in self._supervisor.pids.items()})

    def _relay(self, rank: int, news: News) -> None:
        match news:
            case Note():
                if news.waiting and rank != FUSION:
                    news = replace(news, text=f"node {self._bundles[rank].name}: {news.text}")
                if self._options is None:
                    self._send("note", (news.text, news.warning))
                else:
                    self._send("whole note", json.dumps(asdict(news)))
            case Decided(first, alarms):
                self._send("decided", (first, len(alarms), np.packbits(alarms).tobytes()))
            case EventNews(record):
                self._send("event", record)
            case Snapshot():
                self._send("snapshot", news.to_json())
            case Ending(summary, shortfall):
                self._send("shortfall", shortfall)
                self._send("summary", summary.to_json())
            case Exit(code):
                self._send("ended", (rank, code))
            case Exception():
                self._send("failed", _failure(news))

    def _send(self, kind: str, content: Any) -> None:
        """It arrives after all that the result files hold by now."""
        self._outbox.put(orders.packed(kind, content))

    def _send_all(self) -> None:
        """In a thread, so that a slow link to the launcher never holds up the fusion center."""
        mirror, torn = Mirror(self._folder), b""
        with contextlib.suppress(OSError):  # the launcher is gone, which `serve` sees for itself
            while True:
                news = []
                with contextlib.suppress(queue.Empty):
                    news.append(self._outbox.get(timeout=1.0))
                news += [self._outbox.get() for _ in range(self._outbox.qsize())]
                for kind, content in mirror.changes():
                    if self._options is None and kind == "file" and content[0] == EVENTS_FILE:
                        *lines, torn = (torn + content[1]).split(b"\n")
                        content = EVENTS_FILE, b"".join(map(_first_columns, lines))
                    orders.write_all(_OUTPUT, orders.packed(kind, content))
                orders.write_all(_OUTPUT, b"".join(news))


def _first_columns(line: bytes) -> bytes:
    """The first release's launcher refuses an events.csv that has more than its six."""
    return b",".join(line.split(b",")[:6]) + b"\n"


def _failure(error: Exception) -> tuple[str, bool]:
    """The message, and whether the user's input is at fault."""
    return str(error), isinstance(error, InputError)
