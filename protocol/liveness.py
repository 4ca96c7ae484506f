"""Who is there. A link is up while each end hears the other's heartbeats."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from sensemble.protocol.codec import Refused
from sensemble.protocol.messages import LinkProof

# On a link that loses packets TCP stalls for seconds, so its peer gets this many timeouts.
_LOSSY_TIMEOUTS = 6


def heartbeat_interval(timeout: float, nodes: int = 1) -> float:
    """Where the timeout allows, a large network beats more slowly: one process hears them all."""
    return min(timeout / 4, max(0.5, nodes / 125))


@dataclass
class Contact:
    """This end's view of one link."""

    timeout: float
    incarnation: int = 0  # the peer's; 0 until it is first heard
    serial: int = -1
    heard_at: float = -math.inf
    hearing: bool = False
    up: bool = False  # implies `hearing`
    ever_up: bool = False
    lossy: bool = False

    @property
    def expires_at(self) -> float:
        return self.heard_at + self.timeout * (_LOSSY_TIMEOUTS if self.lossy else 1)


@dataclass(frozen=True)
class Change:
    """What a heartbeat did to its link."""

    lost: bool  # the link went down, or the peer restarted
    gained: bool
    answer: bool  # the peer should be told at once that it is heard


class Liveness:
    def __init__(
        self, incarnation: int, peers: Iterable[int], timeout: float, now: float, nodes: int = 1
    ) -> None:
        self.incarnation = incarnation
        self.contacts = {peer: Contact(timeout) for peer in peers}
        self.interval = heartbeat_interval(timeout, nodes)
        self.serial = 0
        self._timeout, self._checked_at = timeout, now

    def add(self, peer: int) -> Contact:
        return self.contacts.setdefault(peer, Contact(self._timeout))

    def remove(self, peer: int) -> None:
        del self.contacts[peer]

    def next_serial(self) -> int:
        self.serial += 1
        return self.serial

    def proof_for(self, peer: int) -> LinkProof:
        contact = self.contacts[peer]
        return LinkProof(
            self.incarnation, self.next_serial(), contact.incarnation * contact.hearing
        )

    def hear(self, peer: int, proof: LinkProof, now: float) -> Change:
        contact = self.contacts[peer]
        restarted = proof.incarnation != contact.incarnation
        # An earlier incarnation is believed only after silence: the peer's clock may have reset.
        if proof.incarnation < contact.incarnation and contact.hearing:
            raise Refused("stale")
        if not restarted and proof.serial <= contact.serial:
            raise Refused("duplicate")
        was_up, was_hearing = contact.up, contact.hearing
        contact.incarnation, contact.serial, contact.heard_at = proof.incarnation, proof.serial, now
        contact.hearing, contact.up = True, proof.heard == self.incarnation
        contact.ever_up |= contact.up
        return Change(
            lost=was_up and (restarted or not contact.up),
            gained=contact.up and (restarted or not was_up),
            answer=restarted or not was_hearing,
        )

    def touch(self, peer: int, now: float) -> None:
        """Count something other than a heartbeat as a sign of life."""
        self.contacts[peer].heard_at = now

    def expire(self, now: float) -> list[int]:
        """Return the peers whose links just went down. Call it at least once a heartbeat."""
        # While this process was frozen or starved, its peers' silence proved nothing.
        stall = max(now - self._checked_at - 1.5 * self.interval, 0.0)
        self._checked_at, lost = now, []
        for peer, contact in self.contacts.items():
            contact.heard_at = min(contact.heard_at + stall, now)
            if contact.hearing and now >= contact.expires_at:
                lost += [peer] * contact.up
                contact.hearing = contact.up = False
        return lost

    def next_expiry(self) -> float:
        ends = (c.expires_at for c in self.contacts.values() if c.hearing)
        return min(ends, default=math.inf)
