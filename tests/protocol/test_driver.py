"""The driver on real sockets, with a listener that falls behind."""

import os
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest
import zmq

from sensemble.protocol.codec import encode
from sensemble.protocol.liveness import Liveness
from sensemble.protocol.machine import Machine
from sensemble.protocol.messages import Failure, LinkProof
from sensemble.protocol.transport.dialer import ONE_WAY, OUR_KEY_REFUSED, Dialer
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
            self.liveness.hear(sender, LinkProof(7, 1, heard=5), now)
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


class Door:
    """A listener, and two peers that can dial it."""

    def __init__(self, context):
        server, ours = listen("127.0.0.1", 0), new_keys()
        self.context, self.keys, self.rejected = context, {1: new_keys(), 2: new_keys()}, Counter()
        self.us = Peer("us", f"127.0.0.1:{server.getsockname()[1]}", ours.public)
        self.peers = {rank: Peer("", "", keys.public) for rank, keys in self.keys.items()}
        self.listener = Listener(context, Endpoint("", ours, self.peers), server, self.rejected)
        self.dialers = {}

    def send(self, rank, data):
        if rank not in self.dialers:
            self.dialers[rank] = Dialer(self.context, self.keys[rank], self.us, TIMEOUT)
        self.dialers[rank].send(data)

    def receive(self):
        self.listener.admit()
        return self.listener.receive()


def eventually(look):
    deadline = time.monotonic() + 20
    while not (found := look()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found


@pytest.fixture
def door():
    with zmq.Context() as context:
        door = Door(context)
        yield door
        for dialer in door.dialers.values():
            dialer.close()
        door.listener.close()


def test_a_dead_peer_is_not_credited_with_bytes_on_its_reused_descriptor(door):
    for rank in (1, 2):
        door.send(rank, b"hello")
        assert eventually(door.receive) == [(rank, b"hello")]
    dead, live = (door.listener._connections[rank].descriptor for rank in (1, 2))
    door.dialers.pop(1).close()
    eventually(lambda: not Path(f"/dev/fd/{dead}").exists())
    for _ in range(200):
        door.send(2, bytes(1_000))
    eventually(lambda: door.listener.has_unread(2))
    os.dup2(live, dead)  # as if the second connection had been accepted just now
    try:
        assert not door.listener.has_unread(1)
    finally:
        os.close(dead)


def test_a_revoked_key_is_refused_on_a_connection_that_is_already_open(door):
    door.send(1, b"before")
    assert eventually(door.receive) == [(1, b"before")]
    door.listener.set_peers({1: door.peers[2]})
    door.send(1, b"after")
    eventually(lambda: door.receive() or door.rejected)
    assert door.rejected == {"unauthorised": 1}
    door.send(2, b"the new holder of that rank")
    assert eventually(door.receive) == [(1, b"the new holder of that rank")]


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_a_peer_revoked_while_connected_learns_that_its_key_is_refused(door, host):
    door.us = replace(door.us, address=door.us.address.replace("127.0.0.1", host))

    def problems():
        for rank in (1, 2):
            door.send(rank, b"heartbeat")
            door.dialers[rank].tend(time.monotonic())
        door.receive()
        return [door.dialers[rank].problem for rank in (1, 2)]

    eventually(lambda: problems() == [ONE_WAY, ONE_WAY])
    door.listener.set_peers({2: door.peers[2]})
    eventually(lambda: problems() == [OUR_KEY_REFUSED, ONE_WAY])


def test_a_former_peer_is_refused_but_is_no_stranger(door):
    door.listener.set_peers({})
    door.keys[3], strangers = new_keys(), []

    def refused():
        door.receive()
        strangers.append(door.listener.strangers())
        return door.rejected["unauthorised"]

    door.send(1, b"from a former peer")
    eventually(refused)
    assert sum(strangers) == 0
    door.send(3, b"from a stranger")
    eventually(lambda: refused() == 2)
    assert sum(strangers) == 1


def test_a_peer_added_while_running_is_dialled(door):
    class Caller(Watcher):
        def advance(self, now):
            self.outbox.append((7, Failure("hello")))
            self.stopped, self.deadline = bool(received) or now > self._stop_at, now + 0.02

    received, endpoint = [], Endpoint("", door.keys[1], {})
    driver = Driver(Caller(), endpoint, listen("127.0.0.1", 0), TIMEOUT)
    driver.every(0.1, lambda: driver.set_peers(replace(endpoint, peers={7: door.us})))
    driver.run(lambda output: received.extend(door.receive()), [])
    assert received[0] == (1, encode(Failure("hello")))
