"""The receiving side: one PULL socket, which admits only the peers' keys."""

import errno
import ipaddress
import socket
from collections import Counter

import zmq
from zmq.utils import z85

from sensemble.address import split_address
from sensemble.errors import RunError
from sensemble.protocol.codec import MAX_MESSAGE_BYTES
from sensemble.protocol.transport.endpoint import Endpoint
from sensemble.protocol.transport.monitor import HANDSHAKE_FAILED, Monitor, borrow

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
        self._ranks = {z85.decode(p.public_key.encode()): r for r, p in endpoint.peers.items()}
        # Answering libzmq's key checks in the main loop spares every node a thread.
        self._doorman = context.socket(zmq.REP)
        self._doorman.bind("inproc://zeromq.zap.01")
        self._socket = pull = context.socket(zmq.PULL)
        pull.curve_server, pull.curve_secretkey = True, endpoint.keys.secret.encode()
        pull.zap_domain = b"sensemble"
        pull.maxmsgsize, pull.rcvhwm = MAX_FRAME_BYTES, 64
        pull.tcp_keepalive, pull.tcp_keepalive_idle = 1, 60
        self._monitor = Monitor(pull, HANDSHAKE_FAILED)
        self._port = server.getsockname()[1]
        self._connections: dict[int, int] = {}  # by rank, the descriptor of its latest message
        server.setblocking(False)
        pull.use_fd = server.detach()
        pull.bind("tcp://127.0.0.1:*")  # the address is ignored in favour of the descriptor
        self.descriptor, self.door_descriptor = int(pull.fd), int(self._doorman.fd)
        self.drained = False  # until it is, the edge-triggered descriptor stays silent
        self.admit()

    def admit(self) -> None:
        while int(self._doorman.events) & zmq.POLLIN:
            version, request, *_, key = self._doorman.recv_multipart()
            rank = self._ranks.get(key)
            verdict = [b"400", b"", b""] if rank is None else [b"200", b"", b"%d" % rank]
            self._doorman.send_multipart([version, request, *verdict, b""])

    def strangers(self) -> int:
        """How many connections have failed to prove a known key since the last call."""
        count = len(self._monitor.events())
        if count:
            self._rejected["unauthorised"] += count
        return count

    def receive(self) -> list[tuple[int, bytes]]:
        messages, receive = [], self._socket.recv
        try:
            for _ in range(_BURST):
                frame = receive(_NOBLOCK, False)
                if frame.more:
                    self._rejected["malformed"] += 1
                    while receive(_NOBLOCK, False).more:
                        pass
                else:
                    rank = int(frame.get("User-Id"))
                    self._connections[rank] = int(frame.get(_SRCFD))
                    messages.append((rank, frame.bytes))
                # Asking is cheaper than the exception from one receive too many.
                self.drained = not int(self._socket.get(_EVENTS)) & _POLLIN
                if self.drained:
                    break
        except zmq.Again:
            self.drained = True
        return messages

    def has_unread(self, rank: int) -> bool:
        """Whether the kernel holds bytes from this peer that libzmq has yet to take."""

        def peek(connection: socket.socket) -> bool:
            # A closed connection's descriptor may by now belong to any other socket.
            accepted_here = connection.getsockname()[1:2] == (self._port,)
            return accepted_here and bool(connection.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT))

        return rank in self._connections and bool(borrow(self._connections[rank], peek))

    def close(self) -> None:
        self._monitor.close()
        self._socket.close()
        self._doorman.close()
