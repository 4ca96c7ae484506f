"""Progress on standard error: a bar on a terminal, and plain lines anywhere else."""

import sys
import time
from typing import TYPE_CHECKING, Any

from sensemble.protocol.machine import Note

if TYPE_CHECKING:
    import rich.progress

_PLAIN_INTERVAL = 5.0


def printable(text: str) -> str:
    """Text from a file or a peer, with nothing in it that a terminal would act on."""
    return "".join(c if c.isprintable() or c in "\n\u200c\u200d" else ascii(c)[1:-1] for c in text)


class Progress:
    def __init__(self, windows: int | None) -> None:
        self._windows = windows
        self._bar: rich.progress.Progress | None = None
        self._next_line = time.monotonic() + _PLAIN_INTERVAL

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

    def say(self, note: Note) -> None:
        text = printable(f"warning: {note.text}" if note.warning else note.text)
        if self._bar:
            style = "yellow" if note.warning else None
            self._bar.console.print(text, style=style, markup=False, highlight=False, emoji=False)
        else:
            print(text, file=sys.stderr, flush=True)

    def event(self, record: dict[str, Any]) -> None:
        if record["event"] == "start":
            self.say(Note(f"event at {record['start_s']:.10g} s"))

    def reach(self, windows: int) -> None:
        text = f"decided {windows:,}{f' of {self._windows:,}' if self._windows else ''} windows"
        if self._bar:
            self._bar.update(self._task, description=text, completed=windows, total=self._windows)
        elif time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + (_PLAIN_INTERVAL if self._windows else 60.0)
            self.say(Note(text))

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None
