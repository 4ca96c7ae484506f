"""Progress on standard error: a bar on a terminal, and plain lines anywhere else."""

import sys
import threading
import time
from typing import TYPE_CHECKING, Any

from sensemble.fusion.storage.updates import Decided, EventNews, Update
from sensemble.fusion.storage.warnings import Warnings
from sensemble.launcher.wording import printable, readable_utc
from sensemble.protocol.machine import Note

if TYPE_CHECKING:
    import rich.progress

_PLAIN_INTERVAL = 5.0
# Two heartbeats at the usual timeout, which is how a node's warnings travel.
_GROUPING_SECONDS = 1.5


class Display:
    """`windows` is the run's length, if known. With `timed`, each line starts with the time."""

    def __init__(self, windows: int | None, timed: bool = False) -> None:
        self._windows, self.timed = windows, timed
        self._bar: rich.progress.Progress | None = None
        self._next_line = time.monotonic() + _PLAIN_INTERVAL
        self._held = Warnings()
        self._timer: threading.Timer | None = None
        self._lock = threading.RLock()

    def open(self) -> None:
        """Start the bar. It has a thread, so this must follow any fork."""
        if sys.stderr.isatty():
            from rich import console, progress

            self._bar = progress.Progress(
                progress.SpinnerColumn(),
                progress.TextColumn("{task.description}"),
                progress.BarColumn(),
                progress.TimeElapsedColumn(),
                console=console.Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            self._task = self._bar.add_task("allocating", total=None)
            self._bar.start()

    def show(self, update: Update) -> None:
        match update:
            case Note():
                self.say(update)
            case Decided():
                self.reach(update.stop)
            case EventNews(record):
                self.event(record)

    def say(self, note: Note) -> None:
        """A node's warning waits a moment for the same from other nodes."""
        if not (note.warning and note.node):
            self._print(note.text, note.warning)
            return
        with self._lock:
            self._held.add(note)
            if self._timer is None:
                self._timer = threading.Timer(_GROUPING_SECONDS, self._release)
                self._timer.start()

    def event(self, record: dict[str, Any]) -> None:
        if record["event"] == "start":
            when = f" ({readable_utc(utc)} UTC)" if (utc := record.get("start_utc")) else ""
            self.say(Note(f"event at {record['start_s']:.10g} s{when}"))

    def reach(self, windows: int) -> None:
        text = f"decided {windows:,}{f' of {self._windows:,}' if self._windows else ''} windows"
        if self._bar:
            self._bar.update(self._task, description=text, completed=windows, total=self._windows)
        elif time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + (_PLAIN_INTERVAL if self._windows else 60.0)
            self.say(Note(text))

    def _release(self) -> None:
        with self._lock:
            if self._timer:
                self._timer.cancel()
            held, self._held, self._timer = self._held, Warnings(), None
            for text in held.texts():
                self._print(text, warning=True)

    def _print(self, text: str, warning: bool) -> None:
        stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ ", time.gmtime()) if self.timed else ""
        line = printable(stamp + "warning: " * warning + text)
        with self._lock:
            if self._bar:
                style = "yellow" if warning else None
                self._bar.console.print(
                    line, style=style, markup=False, highlight=False, emoji=False
                )
            else:
                print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        self._release()
        if self._bar:
            self._bar.stop()
            self._bar = None
