"""The driver on real sockets, with a listener that falls behind."""

import time

import pytest
import zmq

from sensemble.protocol.codec import encode
from sensemble.protocol.liveness import Liveness
from sensemble.protocol.machine import Machine
from sensemble.protocol.messages import Failure, Pulse
from sensemble.protocol.transport.dialer import Dialer
from sensemble.protocol.transport.driver import Driver
from sensemble.protocol.transport.endpoint import Endpoint, Peer, new_keys
from sensemble.protocol.transport.listener import Listener, listen

TIMEOUT = 1.0


class Watcher(Machine):
    """Hears peer 1 once, then stops when it is lost or has outlived three timeouts."""

    def __init__(self):
        super().__init__(Liveness(5, [1], TIMEOUT, time.monotonic()))
        self.heard, self.lost, self._stop_at = False, [], time.monotonic() + 30

    def handle(self, sender, message, now):
        if not self.heard:
            self.liveness.hear(sender, Pulse(7, 1, heard=5), now)
            self.heard, self._stop_at = True, now + 3 * TIMEOUT

    def advance(self, now):
        self.lost += self.liveness.expire(now)
        self.stopped, self.deadline = bool(self.lost) or now > self._stop_at, now + 0.05


def stop_receiving_once_heard(monkeypatch, watcher):
    receive = Listener.receive

    def receive_until_heard(listener):
        if not watcher.heard:
            return receive(listener)
        listener.drained = True
        time.sleep(0.01)
        return []

    monkeypatch.setattr(Listener, "receive", receive_until_heard)


@pytest.mark.parametrize(("backlog", "lost"), [(0, [1]), (200, [])])
def test_a_peer_is_silent_only_if_none_of_its_bytes_wait_unread(monkeypatch, backlog, lost):
    watcher, server, unused = Watcher(), listen("127.0.0.1", 0), listen("127.0.0.1", 0)
    ours, theirs = new_keys(), new_keys()
    us = Peer("us", f"127.0.0.1:{server.getsockname()[1]}", ours.public)
    them = Peer("them", f"127.0.0.1:{unused.getsockname()[1]}", theirs.public)
    stop_receiving_once_heard(monkeypatch, watcher)

    with unused, zmq.Context() as context:
        dialer, unsent = Dialer(context, theirs, us, TIMEOUT), [bytes(1_000)] * backlog
        dialer.send(encode(Failure("any message will do")))

        def send_backlog(output):
            # More than the listener queues, so that libzmq leaves the rest with the kernel.
            while watcher.heard and unsent:
                dialer.send(unsent.pop())

        try:
            Driver(watcher, Endpoint(us.address, ours, {1: them}), server, TIMEOUT).run(
                send_backlog, []
            )
        finally:
            dialer.close()

    assert watcher.heard
    assert watcher.lost == lost
