"""The loop that runs a state machine on real sockets."""

import select
import socket
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic

import zmq

from sensemble.protocol.codec import VERSION, OtherVersion
from sensemble.protocol.machine import Machine, Note, Output, Stored, encoded
from sensemble.protocol.transport.descriptors import allow_descriptors, out_of_descriptors
from sensemble.protocol.transport.dialer import Dialer
from sensemble.protocol.transport.endpoint import Endpoint
from sensemble.protocol.transport.listener import Listener
from sensemble.settings import MAX_NODES

_TEND_SECONDS = 0.25
_QUIET_WAIT_SECONDS = 1.0
_LINGER_SECONDS = 1.0


def new_incarnation() -> int:
    """Microseconds of the clock: later lives are greater, and a double holds it exactly."""
    return time.time_ns() // 1_000


@dataclass
class _Timer:
    seconds: float
    handler: Callable[[], None]
    due_at: float = 0.0


class Driver(Generic[Stored]):
    """Create it after any fork: a ZeroMQ context does not survive one."""

    @out_of_descriptors()
    def __init__(
        self,
        machine: Machine[Stored],
        endpoint: Endpoint,
        server: socket.socket,
        timeout: float,
        punctual: bool = False,
    ) -> None:
        self._machine, self._endpoint, self._punctual = machine, endpoint, punctual
        self._timeout = timeout
        allow_descriptors(len(endpoint.peers))
        self._context = context = zmq.Context()
        # This cannot be raised later, when peers are added. Closed sockets linger in the count.
        context.set(zmq.MAX_SOCKETS, 64 + 8 * max(len(endpoint.peers), MAX_NODES // 2))
        context.linger, context.handshake_ivl = 0, round(1_000 * max(5 * timeout, 10))
        self._listener = Listener(context, endpoint, server, machine.rejected)
        self._dialers: dict[int, Dialer] = {}
        self._poller = select.poll()
        self._handlers: dict[int, Callable[[], None]] = {}
        self._poller.register(self._listener.descriptor, select.POLLIN)
        self.watch(self._listener.key_check_descriptor, self._listener.admit)
        self._versions: dict[int, int] = {}
        self._waiting: dict[int, tuple[float, str]] = {}  # since when, and the reason last given
        self._warned_of_strangers = False
        self._timers: list[_Timer] = []
        self.set_peers(endpoint)

    @out_of_descriptors()
    def set_peers(self, endpoint: Endpoint) -> None:
        """Take up new and changed peers, and refuse the keys of those that are gone."""
        allow_descriptors(len(endpoint.peers))
        for rank in list(self._dialers):
            if endpoint.peers.get(rank) != self._endpoint.peers[rank]:
                self._dialers.pop(rank).close()
                self._waiting.pop(rank, None)
                self._versions.pop(rank, None)
        self._endpoint = endpoint
        self._listener.set_peers(endpoint.peers)
        for rank, peer in endpoint.peers.items():
            if rank not in self._dialers:
                self._dialers[rank] = Dialer(self._context, endpoint.keys, peer, self._timeout)

    def every(self, seconds: float, handler: Callable[[], None]) -> None:
        """Call the handler about this often, just before a step."""
        self._timers.append(_Timer(seconds, handler))

    def watch(self, descriptor: int, handler: Callable[[], None]) -> None:
        self._poller.register(descriptor, select.POLLIN)
        self._handlers[descriptor] = handler

    @out_of_descriptors()
    def run(
        self, before_sending: Callable[[Output[Stored]], None], stop_descriptors: Iterable[int]
    ) -> None:
        """Run until the machine stops or one of the descriptors is readable, then close."""
        for descriptor in stop_descriptors:
            self.watch(descriptor, self._machine.stop)
        try:
            self._loop(before_sending)
        finally:
            self._close()

    def _loop(self, before_sending: Callable[[Output[Stored]], None]) -> None:
        machine, listener, clock = self._machine, self._listener, time.monotonic
        tend_at = clock() + _TEND_SECONDS / 5
        tend_every = min(max(machine.liveness.interval / 2, _TEND_SECONDS), 1.0)
        while True:
            now = clock()
            if now >= tend_at:
                self._run_timers(now)
                self._credit_unread(now)
            output = machine.step(now)
            if now >= tend_at:
                tend_at = now + tend_every
                output = output._replace(notes=[*output.notes, *self._tend(now)])
            before_sending(output)
            for rank, _, data in encoded(output.send):
                if dialer := self._dialers.get(rank):
                    dialer.send(data)
            if machine.stopped:
                return
            wait = min(machine.deadline, tend_at) - clock() if listener.drained else 0.0
            arrived = not listener.drained
            for descriptor, _ in self._poll(wait):
                if descriptor == listener.descriptor:
                    arrived = True
                else:
                    self._handlers[descriptor]()
            if arrived:
                self._receive(clock())

    def _close(self) -> None:
        for dialer in self._dialers.values():
            dialer.close(_LINGER_SECONDS)
        self._listener.close()
        self._context.term()

    def _poll(self, seconds: float) -> list[tuple[int, int]]:
        """Poll counts whole milliseconds, and rounding up would delay every paced report."""
        if seconds <= 0:
            return self._poller.poll(0)
        if self._punctual and seconds < 0.001:
            time.sleep(seconds)
        return self._poller.poll(int(1_000 * seconds) + (not self._punctual))

    def _receive(self, now: float) -> None:
        for sender, data in self._listener.receive():
            refusal = self._machine.receive(sender, data, now)
            if refusal and isinstance(refusal, OtherVersion):
                self._versions[sender] = refusal.version

    def _run_timers(self, now: float) -> None:
        for timer in self._timers:
            if now >= timer.due_at:
                timer.due_at = now + timer.seconds - _TEND_SECONDS / 2
                timer.handler()

    def _credit_unread(self, now: float) -> None:
        """On a busy machine libzmq's I/O thread can fall seconds behind. That is not silence."""
        liveness = self._machine.liveness
        for rank, contact in liveness.contacts.items():
            if now > contact.heard_at + liveness.interval and self._listener.has_unread(rank):
                liveness.touch(rank, now)

    def _tend(self, now: float) -> list[Note]:
        for rank, dialer in self._dialers.items():
            dialer.tend(now)
            if contact := self._machine.liveness.contacts.get(rank):
                contact.lossy = dialer.lossy
        notes, awaited = [], [rank for rank in self._machine.awaited() if rank in self._dialers]
        if self._listener.strangers() and awaited and not self._warned_of_strangers:
            self._warned_of_strangers = True
            notes.append(Note("refused a connection that did not prove a key of this deployment"))
        for rank in self._waiting.keys() - set(awaited):
            self._versions.pop(rank, None)
            if self._waiting.pop(rank)[1]:
                notes.append(Note(f"in touch with {self._endpoint.peers[rank].name}", waiting=True))
        for rank in awaited:
            since, said = self._waiting.setdefault(rank, (now, ""))
            peer, reason = self._endpoint.peers[rank], self._reason(rank)
            if reason != said and now >= since + _QUIET_WAIT_SECONDS:
                self._waiting[rank] = now, reason
                text = f"waiting for {peer.name} at {peer.address}: {reason}"
                notes.append(Note(text, waiting=True))
        return notes

    def _reason(self, rank: int) -> str:
        if rank in self._versions:
            return (
                f"it speaks protocol version {self._versions[rank]}, and this is version "
                f"{VERSION}; install the same release of sensemble on both"
            )
        return self._dialers[rank].problem
