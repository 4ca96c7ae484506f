"""The sending side: one PUSH socket to one peer, which also knows why it cannot get through."""

import socket
import sys
import threading

import zmq

from sensemble.address import join_address, split_address
from sensemble.protocol.transport.endpoint import KeyPair, Peer
from sensemble.protocol.transport.listener import is_literal
from sensemble.protocol.transport.monitor import HANDSHAKE_FAILED, LossGauge, SocketMonitor, borrow

_REDIAL_SECONDS = 2.5
_TCP_THIN_LINEAR_TIMEOUTS, _TCP_RTO_MAX_MS = 16, 44
_NOBLOCK = int(zmq.NOBLOCK)
_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED

NO_ANSWER = "nothing answers there; it has not started, or the way is blocked"
OUR_KEY_REFUSED = (
    "wrong key: it refuses ours; is its bundle from another deployment, or ours revoked?"
)
THEIR_KEY_WRONG = (
    "wrong key: it did not prove the key in this bundle; is it from another deployment, "
    "or is another program on that port?"
)
ONE_WAY = (
    "it is reachable from here, but it is not answering; can it reach this address, "
    "or was our key revoked?"
)


class Dialer:
    def __init__(
        self, context: zmq.Context[zmq.Socket[bytes]], keys: KeyPair, peer: Peer, timeout: float
    ) -> None:
        self._context, self._keys, self._peer, self._timeout = context, keys, peer, timeout
        self._host, self._port = split_address(peer.address)
        self._socket: zmq.Socket[bytes] | None = None
        self._monitor: SocketMonitor | None = None
        self._connected = False
        self._descriptor = -1  # of the connection, while there is one
        self._gauge = LossGauge()
        self._redial_at: float | None = None
        self._attempts = self._failed_handshakes = 0
        self._lookup: threading.Thread | None = None
        self._hosts: list[str] = []
        self.problem = NO_ANSWER
        if is_literal(self._host):
            self._dial(self._host)
        else:
            self._look_up()

    @property
    def lossy(self) -> bool:
        """Whether the link has lately lost packets, so that silence on it may be only delay."""
        return self._gauge.lossy

    def send(self, data: bytes) -> None:
        """Never blocks. What does not fit the queue is lost, and the protocol sends it again."""
        if self._socket is not None:
            try:  # noqa: SIM105 (the busiest line in a node)
                self._socket.send(data, _NOBLOCK)
            except zmq.Again:
                pass

    def tend(self, now: float) -> None:
        for event, value in self._monitor.events() if self._monitor else ():
            self._on_event(event, value)
        if self._connected:
            borrow(self._descriptor, lambda connection: self._gauge.read(connection, now))
        if self._lookup and not self._lookup.is_alive():
            self._lookup, self._attempts = None, self._attempts + 1
            if self._hosts and not self._connected:
                # A name can have addresses in both families, of which only one may work.
                self._dial(self._hosts[(self._attempts - 1) % len(self._hosts)])
        if self.problem == ONE_WAY or self._lookup:
            self._redial_at = None
        elif self._redial_at is None:
            self._redial_at = now + (_REDIAL_SECONDS if self._socket else 0.5)
        elif now >= self._redial_at and not self._connected:
            # libzmq gives up after a refused handshake, and a name may have moved.
            self._redial_at = None
            self._dial(self._host) if is_literal(self._host) else self._look_up()

    def close(self, linger: float = 0.0) -> None:
        if self._socket is not None and self._monitor:
            for event, value in self._monitor.events():
                self._on_event(event, value)
            self._monitor.close()
            self._socket.close(round(1_000 * linger) if self._connected else 0)
        self._socket = self._monitor = None

    def _on_event(self, event: int, value: int) -> None:
        if event == zmq.EVENT_CONNECTED:
            self._connected, self._descriptor = True, value
            self._gauge.reconnected()
            borrow(value, _retransmit_promptly)
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.problem, self._failed_handshakes = ONE_WAY, 0
        elif event == zmq.EVENT_DISCONNECTED:
            self._connected = False
            self.problem = NO_ANSWER if self.problem == ONE_WAY else self.problem
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self.problem = OUR_KEY_REFUSED
        else:
            # One broken handshake may be a peer that just died.
            self._failed_handshakes += 1
            self.problem = THEIR_KEY_WRONG if self._failed_handshakes > 1 else self.problem

    def _look_up(self) -> None:
        """libzmq would resolve on its I/O thread, where a silent resolver stalls every link."""

        def resolve() -> None:
            try:
                found = socket.getaddrinfo(self._host, self._port, type=socket.SOCK_STREAM)
            except (OSError, UnicodeError) as error:
                self._hosts = []
                self.problem = f"unknown host: {self._host!r} does not resolve ({error.args[-1]})"
            else:
                self._hosts = sorted(
                    {str(each[4][0]) for each in found}, key=lambda h: (":" in h, h)
                )
                self.problem = NO_ANSWER if self.problem.startswith("unknown") else self.problem

        self._lookup = threading.Thread(target=resolve, daemon=True)
        self._lookup.start()

    def _dial(self, host: str) -> None:
        self.close()
        self._socket = push = self._context.socket(zmq.PUSH)
        push.curve_publickey, push.curve_secretkey = (
            self._keys.public.encode(),
            self._keys.secret.encode(),
        )
        push.curve_serverkey = self._peer.public_key.encode()
        push.ipv6, push.sndhwm, push.maxmsgsize = ":" in host, 256, 4_096
        push.reconnect_ivl, push.reconnect_ivl_max, push.connect_timeout = 50, 400, 2_200
        push.tcp_maxrt = round(2_000 * max(self._timeout, 1.0))
        self._monitor, self._connected = SocketMonitor(push, _EVENTS | HANDSHAKE_FAILED), False
        push.connect(f"tcp://{join_address(host, self._port)}")


def _retransmit_promptly(connection: socket.socket) -> None:
    """TCP doubles its wait after each loss, which soon makes a lossy link look like a dead node."""
    if sys.platform == "linux":
        connection.setsockopt(socket.IPPROTO_TCP, _TCP_THIN_LINEAR_TIMEOUTS, 1)
        connection.setsockopt(socket.IPPROTO_TCP, _TCP_RTO_MAX_MS, 1_000)  # from Linux 6.15
