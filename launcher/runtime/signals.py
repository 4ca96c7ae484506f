"""Ctrl-C and SIGTERM as a readable descriptor, so that a loop can stop between two steps."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterable
from types import FrameType

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Abandoned(BaseException):
    """A step went on too long after the signal. Libraries swallow a mere Exception."""


class StopSignals:
    """Handlers are needed even to die: process 1 of a container ignores a signal without one."""

    def __init__(self, numbers: Iterable[int] = STOP_SIGNALS) -> None:
        self.received: int | None = None
        self.descriptor, self._writer = os.pipe()
        self._grace: float | None = None
        self._reminder: threading.Timer | None = None
        self._earlier = {number: signal.signal(number, self._handle) for number in numbers}

    def abandon_after(self, seconds: float | None) -> None:
        """From now on, raise `Abandoned` this long after a signal, or at a second one."""
        self._grace = seconds
        if self._reminder:
            self._reminder.cancel()

    def close(self) -> None:
        """Give the signals back to whoever had them."""
        self.abandon_after(None)
        if self._reminder:
            self._reminder.join()
        for number, handler in self._earlier.items():
            with contextlib.suppress(TypeError):  # it was not installed from Python
                signal.signal(number, handler)
        os.close(self.descriptor)
        os.close(self._writer)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self.received is None:
            self.received = number
            os.write(self._writer, b"\0")
            if self._grace:
                again = threading.get_ident(), number
                self._reminder = threading.Timer(self._grace, signal.pthread_kill, again)
                self._reminder.start()
        elif self._grace:
            self._grace = None
            raise Abandoned
