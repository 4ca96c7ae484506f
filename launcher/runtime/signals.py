"""Ctrl-C and SIGTERM as a readable descriptor, so that a loop can stop between two steps."""

import os
import signal
from collections.abc import Iterable
from types import FrameType


class StopSignals:
    """Handlers are needed even to die: process 1 of a container ignores a signal without one."""

    def __init__(self, numbers: Iterable[int] = (signal.SIGINT, signal.SIGTERM)) -> None:
        self.received: int | None = None
        self.descriptor, writer = os.pipe()
        os.set_blocking(writer, False)
        # The signal may land on any thread, and this wakes the main one regardless.
        signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
        for number in numbers:
            signal.signal(number, self._remember)

    def _remember(self, number: int, frame: FrameType | None) -> None:
        self.received = number
