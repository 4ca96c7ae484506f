"""What the node's and the fusion center's state machines have in common.

A driver calls `receive` for each message, then `advance`, and sends what is `outgoing`. It calls
`advance` again by `deadline` at the latest. Neither call blocks or does I/O.
"""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass

from protocol.codec import Refused, decode, encode
from protocol.liveness import Liveness
from protocol.messages import Message


@dataclass(frozen=True)
class Note:
    """Something to tell the user."""

    text: str
    warning: bool = False
    waiting: bool = False  # it is about whom this process is waiting for


class Machine(ABC):
    def __init__(self, liveness: Liveness) -> None:
        self.liveness = liveness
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

    def outgoing(self) -> list[tuple[int, Message, bytes]]:
        """Empty the outbox: each message with its receiver and its bytes."""
        parcels, encoded, data = [], None, b""
        for receiver, message in self.outbox:
            if message is not encoded:
                encoded, data = message, encode(message)
            parcels.append((receiver, message, data))
        self.outbox.clear()
        return parcels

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
