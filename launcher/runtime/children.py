"""Forked child processes that cannot outlive their parent.

Forking shares the imported libraries, so a child starts in milliseconds and costs a few
megabytes. It also imports nothing anew, so no file in the user's folder can shadow a module.
"""

import contextlib
import ctypes
import os
import signal
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe
from typing import Any, NoReturn

from sensemble.errors import InputError, RunError

_PR_SET_PDEATHSIG = 1

# It carries pickles, but only between a parent and its own fork. Its end of file means "stop".
Line = Connection


@dataclass(frozen=True)
class Child:
    pid: int
    line: Line


class Children:
    def __init__(self) -> None:
        self.running: dict[int, Child] = {}  # by rank
        self._libc = ctypes.CDLL(None) if sys.platform == "linux" else None

    def start(self, rank: int, work: Callable[[Line], Any]) -> None:
        """Run `work` in a new process. An exception that ends it is sent up the line."""
        ours, theirs = Pipe()
        parent = os.getpid()
        pid = os.fork()
        if pid == 0:
            ours.close()
            self._live(parent, theirs, work)
        theirs.close()
        self.running[rank] = Child(pid, ours)

    def reap(self, rank: int) -> int:
        """Collect a child whose line has closed, and return its exit code."""
        child = self.running.pop(rank)
        child.line.close()
        return os.waitstatus_to_exitcode(os.waitpid(child.pid, 0)[1])

    def end_all(self) -> None:
        """Nothing that is still running holds anything unsaved, and it may be frozen."""
        for child in self.running.values():
            os.kill(child.pid, signal.SIGKILL)
        for rank in list(self.running):
            self.reap(rank)

    def _live(self, parent: int, line: Line, work: Callable[[Line], Any]) -> NoReturn:
        status = 1
        try:
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            for sibling in self.running.values():
                sibling.line.close()
            if self._libc:  # unlike the line's end of file, this also reaches a frozen child
                self._libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            if os.getppid() == parent:
                work(line)
                status = 0
        except (InputError, RunError) as error:
            with contextlib.suppress(OSError):
                line.send(error)
        except (OSError, MemoryError) as error:
            with contextlib.suppress(OSError):
                line.send(RunError(str(error) or "out of memory"))
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(status)
