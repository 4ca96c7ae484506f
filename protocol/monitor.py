"""Connection events of a ZeroMQ socket."""

import itertools
import struct

import zmq

HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


_SERIALS = itertools.count()


class Monitor:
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
