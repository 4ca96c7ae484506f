"""Carries an agent's news, and the result files as they grow, back to the launcher."""

import contextlib
import queue
import threading
from pathlib import Path
from typing import Any

from sensemble.fusion.storage.recorder import CLOCK_FILE
from sensemble.launcher.deploy.orders import PIECE_BYTES, packed, write_all

# Within one life of the fusion center these only ever grow.
RESULT_FILES = ("decisions.csv", "events.csv", CLOCK_FILE)


class Courier:
    """It has a thread, so that a slow link to the launcher never holds up the fusion center.

    Start it after any fork.
    """

    def __init__(self, descriptor: int, results: Path) -> None:
        self._descriptor, self._results = descriptor, results
        self._sent = dict.fromkeys(RESULT_FILES, 0)
        self._queue: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def send(self, kind: str, content: Any = None) -> None:
        """It arrives after all that the result files hold by now."""
        self._queue.put(packed(kind, content))

    def _work(self) -> None:
        with contextlib.suppress(OSError):  # the launcher is gone, which the agent sees for itself
            while True:
                news = self._queue.get()
                for name in RESULT_FILES:
                    self._catch_up(name)
                write_all(self._descriptor, news)

    def _catch_up(self, name: str) -> None:
        path = self._results / name
        size = path.stat().st_size if path.exists() else 0
        while self._sent[name] < size:
            with path.open("rb") as file:
                file.seek(self._sent[name])
                piece = file.read(PIECE_BYTES)
            self._sent[name] += len(piece)
            write_all(self._descriptor, packed("file", (name, piece)))
