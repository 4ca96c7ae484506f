"""The server behind `--serve`. It only reads the latest snapshot, so a run never waits for it."""

import logging
import socket
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any
from wsgiref.types import StartResponse, WSGIEnvironment

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from waitress import wasyncore
from waitress.server import create_server

from sensemble.errors import InputError
from sensemble.fusion.storage.status import NetworkStatus, Snapshot
from sensemble.launcher.watch.check import aged, verdict
from sensemble.launcher.watch.metrics import StatusCollector
from sensemble.launcher.watch.page import render

_HEADERS = [
    ("Cache-Control", "no-store"),
    ("X-Content-Type-Options", "nosniff"),
    (
        "Content-Security-Policy",
        "default-src 'none'; style-src 'unsafe-inline'; script-src 'self'; connect-src 'self'; "
        "img-src data:",
    ),
]
_LIMITS: dict[str, Any] = {
    "threads": 2,
    "connection_limit": 100,
    "channel_timeout": 10,
    "cleanup_interval": 2,
    "max_request_header_size": 2**15,
    "max_request_body_size": 2**15,
}
_SCRIPT = Path(__file__).with_name("templates") / "live.js"
_TEXT = "text/plain; charset=utf-8"

Answer = tuple[str, str, bytes]  # status, content type and body


class WatchServer:
    """It takes its port at once, and has no threads until `start`."""

    def __init__(self, address: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._socket, self._clock = _listen(address), clock
        host, port = self._socket.getsockname()[:2]
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{port}/"
        self._latest: tuple[Snapshot, float] | None = None
        self._registry = CollectorRegistry()
        self._registry.register(StatusCollector(self._status))
        # However many clients ask, each answer is made once for each snapshot.
        self._answers: dict[str, Answer] = {}
        self._answered: object = None
        self._lock = threading.Lock()
        self._stop: Callable[[], None] = self._socket.close

    def start(self) -> None:
        logging.getLogger("waitress").setLevel(logging.ERROR)  # a busy client is not a warning
        channels: dict[int, Any] = {}
        server: Any = create_server(
            self._application, channels, sockets=[self._socket], asyncore_use_poll=True, **_LIMITS
        )
        thread = threading.Thread(target=server.run, name="watch", daemon=True)
        thread.start()

        def stop() -> None:
            server.task_dispatcher.shutdown(timeout=1)
            server.trigger.pull_trigger(lambda: wasyncore.close_all(channels))
            thread.join(timeout=1)

        self._stop = stop

    def show(self, update: object) -> None:
        if isinstance(update, Snapshot):
            self._latest = update, self._clock()

    def close(self) -> None:
        stop, self._stop = self._stop, lambda: None
        stop()

    def _snapshot(self) -> Snapshot | None:
        if self._latest is None:
            return None
        snapshot, arrived = self._latest
        return replace(snapshot, status=aged(snapshot.status, self._clock() - arrived))

    def _status(self) -> NetworkStatus | None:
        return snapshot.status if (snapshot := self._snapshot()) else None

    def _application(self, request: WSGIEnvironment, begin: StartResponse) -> Iterable[bytes]:
        method, headers = request["REQUEST_METHOD"], list(_HEADERS)
        if method in ("GET", "HEAD"):
            status, kind, body = self._remembered(request["PATH_INFO"])
        else:
            status, kind, body = "405 Method Not Allowed", _TEXT, b"this server is read-only\n"
            headers.append(("Allow", "GET, HEAD"))
        begin(status, [*headers, ("Content-Type", kind), ("Content-Length", str(len(body)))])
        return [] if method == "HEAD" else [body]

    def _remembered(self, path: str) -> Answer:
        with self._lock:
            moment = self._latest and self._latest[1], int(self._clock())
            if moment != self._answered:
                self._answers, self._answered = {}, moment
            if answer := self._answers.get(path) or self._answer(path):
                self._answers[path] = answer
        return answer or ("404 Not Found", _TEXT, b"try /, /healthz, /metrics or /status.json\n")

    def _answer(self, path: str) -> Answer | None:
        status = self._status()
        match path:
            case "/":
                return "200 OK", "text/html; charset=utf-8", render(self._snapshot()).encode()
            case "/live.js":
                return "200 OK", "text/javascript; charset=utf-8", _SCRIPT.read_bytes()
            case "/metrics":
                return "200 OK", CONTENT_TYPE_LATEST, generate_latest(self._registry)
            case "/status.json" if status:
                return "200 OK", "application/json", status.to_json().encode()
            case "/healthz" | "/status.json":
                code = "200 OK" if status and status.healthy else "503 Service Unavailable"
                text = verdict(status) if status else "NOT healthy: the network is starting"
                return code, _TEXT, f"{text}\n".encode()
        return None


def _listen(address: str) -> socket.socket:
    host, _, port = address.rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 2**16):
        raise InputError(f"--serve: {address!r} is not PORT or HOST:PORT, such as 8080")
    try:
        found = socket.getaddrinfo(host.strip("[]") or "127.0.0.1", port, type=socket.SOCK_STREAM)
        family, *_, place = min(found, key=lambda each: each[0] != socket.AF_INET)
        return socket.create_server(place, family=family)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", None) or error).split(" (while")[0]
        raise InputError(f"--serve: cannot listen on {address}: {cause}") from None
