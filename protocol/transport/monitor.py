"""Watching a connection: ZeroMQ's events, and the kernel's count of lost packets."""

import contextlib
import itertools
import socket
import struct
import sys
from collections.abc import Callable
from typing import TypeVar

import zmq

HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


_SERIALS = itertools.count()
_Result = TypeVar("_Result")

# From Linux's tcp_info: unacked, total_retrans, data_segs_out and dsack_dups.
_TCP_INFO = struct.Struct("=24xI72xI52xI56xI")
_HALF_LIFE_SECONDS = 30.0
_LOSSY_SHARE = 0.04


def borrow(descriptor: int, use: Callable[[socket.socket], _Result]) -> _Result | None:
    """The connection is libzmq's, which may have closed it since it gave the descriptor."""
    with contextlib.suppress(OSError):
        connection = socket.socket(fileno=descriptor)
        try:
            return use(connection)
        finally:
            connection.detach()
    return None


class SocketMonitor:
    def __init__(self, watched: zmq.Socket[bytes], events: int) -> None:
        self._watched = watched
        self._socket = watched.get_monitor_socket(events, f"inproc://monitor.{next(_SERIALS)}")

    def events(self) -> list[tuple[int, int]]:
        """Each event since the last call, with its value."""
        events = []
        while int(self._socket.events) & zmq.POLLIN:
            event, value = struct.unpack("=HI", self._socket.recv_multipart()[0])
            events.append((event, value))
        return events

    def close(self) -> None:
        self._watched.disable_monitor()
        self._socket.close(0)


class LossGauge:
    """Tells a link that loses packets, and so can stall for seconds, from one that is cut.

    A loss counts only once TCP has repaired it, which never happens across a cut or to a dead
    host. A frozen process loses nothing, because its kernel still acknowledges.
    """

    def __init__(self) -> None:
        self._lost = self._sent = 0.0  # recent packets, over all connections
        self._counted = (0, 0)  # the same two, as last read from this connection
        self._read_at = 0.0

    @property
    def lossy(self) -> bool:
        return self._lost >= max(0.5, _LOSSY_SHARE * self._sent)

    def reconnected(self) -> None:
        self._counted = (0, 0)

    def read(self, connection: socket.socket, now: float) -> None:
        if sys.platform != "linux":
            return
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        in_flight, repeated, sent, needless = _TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0"))
        if not in_flight:
            kept, lost = 0.5 ** ((now - self._read_at) / _HALF_LIFE_SECONDS), repeated - needless
            self._lost = kept * self._lost + lost - self._counted[0]
            self._sent = kept * self._sent + sent - self._counted[1]
            self._counted, self._read_at = (lost, sent), now
