"""One ssh connection to one host's agent."""

import contextlib
import queue
import shlex
import shutil
import subprocess
import threading
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import msgpack

from sensemble.errors import InputError
from sensemble.launcher.deploy import orders

# By default sshd starts to refuse at ten unfinished logins, and several names may be one machine.
_LOGINS = threading.Semaphore(6)
_ALIVE_PROBES = round(orders.SILENCE_SECONDS / orders.ALIVE_SECONDS)
# They follow the user's own options, and ssh keeps the first value that it is given.
_OPTIONS = (
    *("-T", "-o", "BatchMode=yes", "-o", "ConnectTimeout=20"),
    *("-o", "RemoteCommand=none"),  # one in the user's configuration would clash with ours
    *("-o", f"ServerAliveInterval={orders.ALIVE_SECONDS:.0f}"),
    *("-o", f"ServerAliveCountMax={_ALIVE_PROBES}"),
)
_HINTS = {
    2: "is the same release of sensemble installed there?",
    126: "name the program with --remote-program",
    127: "install sensemble there, or name it with --remote-program",
    255: "ssh must log in without asking anything; see --ssh and --user",
}


@dataclass(frozen=True)
class Login:
    client: tuple[str, ...]
    program: str

    def command(self, host: str) -> list[str]:
        # The remote shell starts in the home folder, and would not expand a quoted tilde.
        program = f".{self.program[1:]}" if self.program.startswith("~/") else self.program
        return [*self.client, *_OPTIONS, "--", host, f"{shlex.quote(program)} agent"]


@dataclass(frozen=True)
class HostNews:
    """An order from a host's agent or, of the kind "closed", why there will be no more."""

    host: str
    kind: str
    content: Any


def login_from(ssh: str, user: str | None, program: str) -> Login:
    try:
        client = shlex.split(ssh)
    except ValueError as error:
        raise InputError(f"--ssh: {error}") from None
    if not client or not shutil.which(client[0]):
        raise InputError(f"--ssh: there is no program {''.join(client[:1])!r} on this machine")
    return Login((*client, *(["-l", user] if user else [])), program)


class Connection:
    """Sends `opening` once the agent has greeted it, and puts all that it hears in `news`."""

    def __init__(
        self, host: str, login: Login, opening: Iterable[bytes], news: queue.Queue[HostNews]
    ) -> None:
        self._host, self._login, self._opening, self._news = host, login, opening, news
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._complaints: deque[str] = deque(maxlen=4)
        self._process: subprocess.Popen[bytes] | None = None
        self._greeted = self._closing = False
        self._lock = threading.Lock()  # so that no ssh starts after `hang_up`
        threading.Thread(target=self._listen, daemon=True).start()

    def send(self, kind: str, content: Any = None) -> None:
        self._outbox.put(orders.packed(kind, content))

    def hang_up(self) -> None:
        """The end of its input makes the agent stop everything."""
        with self._lock:
            self._closing = True
        self._outbox.put(None)
        if self._process and not self._greeted:
            self._process.terminate()

    def wait(self, seconds: float) -> None:
        if self._process:
            try:
                self._process.wait(seconds)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()

    def _tell(self, kind: str, content: Any) -> None:
        while not self._closing:
            with contextlib.suppress(queue.Full):
                self._news.put(HostNews(self._host, kind, content), timeout=0.2)
                return

    def _listen(self) -> None:
        try:
            self._tell("closed", self._converse())
        except (OSError, ValueError, TypeError, msgpack.UnpackException) as error:
            self._tell("closed", f"the connection failed: {error}")

    def _converse(self) -> str:
        with _LOGINS:
            if (process := self._connect()) is None:
                return "it was not started"
            noting = threading.Thread(target=self._note_complaints, args=[process], daemon=True)
            noting.start()
            lines = (line.strip() for line in process.stdout or ())
            greeting = next((line for line in lines if line.startswith(orders.GREETING)), None)
        if greeting and greeting != orders.GREETING + orders.VERSION:
            return "it has another release of sensemble; install the same one on both"
        if greeting and process.stdout:
            self._greeted = True
            threading.Thread(target=self._speak, args=[process], daemon=True).start()
            reader = orders.OrderReader(process.stdout.fileno())
            with contextlib.suppress(EOFError):
                while True:
                    for kind, content in reader.read():
                        self._tell(kind, content)
        status = process.wait()
        noting.join(1.0)
        return self._ending(status)

    def _connect(self) -> subprocess.Popen[bytes] | None:
        with self._lock:
            if not self._closing:
                # In a session of its own, Ctrl-C spares it, and the results can still come back.
                self._process = subprocess.Popen(
                    self._login.command(self._host),
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.PIPE,
                    start_new_session=True,
                )
        return self._process

    def _ending(self, status: int) -> str:
        said = " ".join(self._complaints).rstrip(".") or f"ssh ended with status {status}"
        return f"{said}; {_HINTS[status]}" if status in _HINTS and not self._greeted else said

    def _note_complaints(self, process: subprocess.Popen[bytes]) -> None:
        for line in process.stderr or ():
            self._complaints.append(line.decode(errors="replace").strip())

    def _speak(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdin
        with process.stdin as pipe, contextlib.suppress(BrokenPipeError):
            try:
                for data in self._opening:
                    if self._closing:
                        return
                    orders.write_all(pipe.fileno(), data)
            except InputError as error:
                self._tell("failed", (str(error), True))
            while order := self._next_order():
                orders.write_all(pipe.fileno(), order)

    def _next_order(self) -> bytes | None:
        try:
            return self._outbox.get(timeout=orders.ALIVE_SECONDS)
        except queue.Empty:
            return orders.packed("alive")
