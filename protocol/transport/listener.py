"""The receiving side: one PULL socket, which admits only the peers' keys."""

import errno
import ipaddress
import socket
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import zmq
from zmq.utils import z85

from sensemble.address import split_address
from sensemble.errors import RunError
from sensemble.protocol.codec import MAX_MESSAGE_BYTES
from sensemble.protocol.transport.endpoint import Endpoint, Peer
from sensemble.protocol.transport.monitor import HANDSHAKE_FAILED, SocketMonitor, borrow

# Messages up to this size are read, refused and counted. A larger one ends its connection unread.
MAX_FRAME_BYTES = 8 * MAX_MESSAGE_BYTES
_BURST = 256
_NOBLOCK, _POLLIN, _EVENTS = int(zmq.NOBLOCK), int(zmq.POLLIN), zmq.EVENTS
_SRCFD = int(zmq.SRCFD)


def is_literal(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def listen(host: str, port: int) -> socket.socket:
    """A name may resolve to loopback on its own machine, so it means every interface."""
    if host == "localhost":
        host = "127.0.0.1"
    both = not is_literal(host) and socket.has_dualstack_ipv6()
    host = host if is_literal(host) else ""
    family = socket.AF_INET6 if both or ":" in host else socket.AF_INET
    return socket.create_server((host, port), family=family, backlog=1_024, dualstack_ipv6=both)


def listen_at(address: str) -> socket.socket:
    try:
        return listen(*split_address(address))
    except OSError as error:
        causes = {
            errno.EADDRINUSE: "the port is busy; is this bundle already running?",
            errno.EADDRNOTAVAIL: "that is not an address of this machine",
            errno.EACCES: "ports below 1024 need root",
        }
        cause = causes.get(error.errno or 0, error.strerror)
        raise RunError(f"cannot listen on {address}: {cause}") from None


class _Connection(NamedTuple):
    user_id: str  # as `admit` named it: its serial, and the key that it proved
    serial: int
    descriptor: int


class Listener:
    """A sender is known by the key that it proved, never by anything that it says."""

    def __init__(
        self,
        context: zmq.Context[zmq.Socket[bytes]],
        endpoint: Endpoint,
        server: socket.socket,
        rejected: Counter[str],
    ) -> None:
        self._rejected = rejected
        self._ranks: dict[str, int] = {}  # by key, in hexadecimal
        self._former: set[str] = set()  # the keys of earlier lists of peers
        self._connections: dict[int, _Connection] = {}  # by rank, that of its latest message
        self._senders: dict[str, int] = {}  # the ranks of those connections, by user id
        self._admitted = self._strangers = 0
        self._closed: dict[int, int] = {}  # by descriptor, the latest serial when it last closed
        self.set_peers(endpoint.peers)
        # Answering libzmq's key checks in the main loop spares every node a thread.
        self._key_checks = context.socket(zmq.REP)
        self._key_checks.bind("inproc://zeromq.zap.01")
        self._socket = pull = context.socket(zmq.PULL)
        pull.curve_server, pull.curve_secretkey = True, endpoint.keys.secret.encode()
        pull.zap_domain = b"sensemble"
        pull.maxmsgsize, pull.rcvhwm = MAX_FRAME_BYTES, 64
        pull.tcp_keepalive, pull.tcp_keepalive_idle = 1, 60
        self._monitor = SocketMonitor(pull, HANDSHAKE_FAILED | zmq.EVENT_DISCONNECTED)
        server.setblocking(False)
        pull.use_fd = server.detach()
        pull.bind("tcp://127.0.0.1:*")  # the address is ignored in favour of the descriptor
        self.descriptor, self.key_check_descriptor = int(pull.fd), int(self._key_checks.fd)
        self.drained = False  # until it is, the edge-triggered descriptor stays silent
        self.admit()

    def set_peers(self, peers: Mapping[int, Peer]) -> None:
        self._former.update(self._ranks)
        self._ranks = {z85.decode(p.public_key.encode()).hex(): r for r, p in peers.items()}
        self._connections, self._senders = {}, {}

    def admit(self) -> None:
        while int(self._key_checks.events) & zmq.POLLIN:
            version, request, *_, key = self._key_checks.recv_multipart()
            # Whatever held this connection's descriptor before must be seen to close first.
            self._read_events()
            self._admitted += 1
            user_id = f"{self._admitted} {key.hex()}".encode()
            verdict = [b"200", b"", user_id] if key.hex() in self._ranks else [b"400", b"", b""]
            if key.hex() not in self._ranks and key.hex() in self._former:
                # An update can part two neighbours, and one dials on until it has its own copy.
                # This cancels the failed handshake that is about to be counted.
                self._strangers -= 1
            self._key_checks.send_multipart([version, request, *verdict, b""])

    def strangers(self) -> int:
        """How many connections have failed to prove a known key since the last call."""
        self._read_events()
        count, self._strangers = max(self._strangers, 0), min(self._strangers, 0)
        return count

    def receive(self) -> list[tuple[int, bytes]]:
        messages, receive, senders = [], self._socket.recv, self._senders
        try:
            for _ in range(_BURST):
                frame = receive(_NOBLOCK, False)
                if frame.more:
                    self._rejected["malformed"] += 1
                    while receive(_NOBLOCK, False).more:
                        pass
                elif (user_id := str(frame.get("User-Id"))) in senders or self._identify(frame):
                    messages.append((senders[user_id], frame.bytes))
                # Asking is cheaper than the exception from one receive too many.
                self.drained = not int(self._socket.get(_EVENTS)) & _POLLIN
                if self.drained:
                    break
        except zmq.Again:
            self.drained = True
        return messages

    def has_unread(self, rank: int) -> bool:
        """Whether the kernel holds bytes from this peer that libzmq has yet to take."""
        connection = self._connections.get(rank)
        if connection is None or not self._is_open(connection):
            return False
        flags = socket.MSG_PEEK | socket.MSG_DONTWAIT
        return bool(borrow(connection.descriptor, lambda borrowed: borrowed.recv(1, flags)))

    def close(self) -> None:
        self._monitor.close()
        self._socket.close()
        self._key_checks.close()

    def _identify(self, frame: zmq.Frame) -> bool:
        """Take note of a new connection, unless its key has been revoked since it was admitted."""
        user_id = str(frame.get("User-Id"))
        serial, key = user_id.split()
        connection = _Connection(user_id, int(serial), int(frame.get(_SRCFD)))
        rank = self._ranks.get(key)
        if rank is None:
            self._rejected["unauthorised"] += 1
            self._hang_up(connection)
            return False
        if earlier := self._connections.get(rank):
            del self._senders[earlier.user_id]
        self._connections[rank] = connection
        self._senders[user_id] = rank
        return True

    def _hang_up(self, connection: _Connection) -> None:
        """The peer then dials again. Only a handshake can tell it that its key is refused."""
        if self._is_open(connection):
            self._closed[connection.descriptor] = connection.serial
            borrow(connection.descriptor, lambda borrowed: borrowed.shutdown(socket.SHUT_RDWR))

    def _is_open(self, connection: _Connection) -> bool:
        """A closed connection's descriptor may by now belong to any other socket."""
        self._read_events()
        return self._closed.get(connection.descriptor, 0) < connection.serial

    def _read_events(self) -> None:
        for event, descriptor in self._monitor.events():
            if event == zmq.EVENT_DISCONNECTED:
                self._closed[descriptor] = self._admitted
            else:
                self._strangers += 1
                self._rejected["unauthorised"] += 1
