"""What the node's and the fusion center's state machines have in common.

A driver calls `receive` for each message, then `step`, and carries out the `Output`. It calls
`step` again by `deadline` at the latest. Neither call blocks or does I/O.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from sensemble.protocol.codec import Refused, decode, encode
from sensemble.protocol.liveness import Liveness
from sensemble.protocol.messages import Message
from sensemble.recording import Reading


@dataclass(frozen=True)
class Note:
    """Something to tell the user."""

    text: str
    warning: bool = False
    waiting: bool = False  # it is about whom this process is waiting for
    node: str | None = None  # whose warning it is; like ones from many nodes are shown once
    reading: Reading | None = None  # how that node reads its recording; for its own launcher


Stored = TypeVar("Stored")


class Output(NamedTuple, Generic[Stored]):
    """All that one step asks of its driver, in the order in which it must be done."""

    store: Sequence[Stored]  # first, because the messages may acknowledge it
    notes: Sequence[Note]
    send: Sequence[tuple[int, Message]]  # each with its receiver


def encoded(send: Sequence[tuple[int, Message]]) -> Iterator[tuple[int, Message, bytes]]:
    """Each message with its bytes. One that goes to several peers is encoded once."""
    latest, data = None, b""
    for receiver, message in send:
        if message is not latest:
            latest, data = message, encode(message)
        yield receiver, message, data


class Machine(ABC, Generic[Stored]):
    def __init__(self, liveness: Liveness) -> None:
        self.liveness = liveness
        self.unstored: list[Stored] = []
        self.outbox: list[tuple[int, Message]] = []
        self.notes: list[Note] = []
        self.rejected: Counter[str] = Counter()
        self.deadline = 0.0
        self.stopped = False

    def receive(self, sender: int, data: bytes, now: float) -> Refused | None:
        """Take a message from an authenticated sender. One that is refused changes nothing."""
        try:
            self.handle(sender, decode(data), now)
        except Refused as refusal:
            self.rejected[refusal.reason] += 1
            return refusal
        return None

    def step(self, now: float) -> Output[Stored]:
        self.advance(now)
        output = Output(self.unstored, self.notes, self.outbox)
        self.unstored, self.notes, self.outbox = [], [], []
        return output

    def stop(self) -> None:
        """Stop at the user's request. To its peers this is like any other loss."""
        self.stopped = True

    @abstractmethod
    def handle(self, sender: int, message: Message, now: float) -> None: ...

    @abstractmethod
    def advance(self, now: float) -> None: ...

    def awaited(self) -> list[int]:
        """The peers that it has no working link with."""
        return [peer for peer, contact in self.liveness.contacts.items() if not contact.up]
