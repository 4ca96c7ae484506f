import errno
import os
import resource
import socket
from pathlib import Path

import pytest
import zmq

from sensemble.errors import RunError
from sensemble.protocol.transport import descriptors
from sensemble.protocol.transport.descriptors import allow_descriptors, descriptors_per_peer
from sensemble.protocol.transport.dialer import Dialer
from sensemble.protocol.transport.driver import Driver
from sensemble.protocol.transport.endpoint import Endpoint, Peer, new_keys
from sensemble.protocol.transport.listener import listen
from tests.protocol.test_driver import Watcher


def open_descriptors():
    return len(list(Path("/dev/fd").iterdir()))


def test_the_count_for_a_peer_is_what_a_real_link_takes():
    keys, each = new_keys(), descriptors_per_peer()
    with listen("127.0.0.1", 0) as server, zmq.Context() as context, context.socket(zmq.PAIR):
        peer = Peer("", f"127.0.0.1:{server.getsockname()[1]}", keys.public)
        before, dialers = open_descriptors(), [Dialer(context, keys, peer, 1.0) for _ in range(10)]
        accepted = [server.accept()[0] for _ in dialers]
        used = open_descriptors() - before
        for opened in (*dialers, *accepted):
            opened.close()
    assert round(used / 10) == each


@pytest.fixture
def no_eventfd(monkeypatch):
    """As on macOS, where a ZeroMQ socket's descriptor is one end of a socket pair."""
    one, other = socket.socketpair()
    with one, other:
        status = os.fstat(one.fileno())
    monkeypatch.setattr(descriptors.os, "fstat", lambda descriptor: status)
    descriptors_per_peer.cache_clear()
    yield
    descriptors_per_peer.cache_clear()


@pytest.mark.usefixtures("no_eventfd")
def test_without_eventfd_the_limit_is_raised_for_eight_a_peer_or_refused(monkeypatch):
    limits = [256, 400]

    def set_limits(_, wanted):
        if wanted[0] > limits[1]:
            raise ValueError("current limit exceeds maximum limit")
        limits[:] = wanted

    monkeypatch.setattr(resource, "getrlimit", lambda _: limits)
    monkeypatch.setattr(resource, "setrlimit", set_limits)
    allow_descriptors(40)
    assert limits[0] == 8 * 40 + 64
    with pytest.raises(RunError, match=r"50 peers need 464 file descriptors.* limit is 400"):
        allow_descriptors(50)


def test_running_out_all_the_same_is_a_clear_error(monkeypatch):
    def no_more():
        raise zmq.ZMQError(errno.EMFILE)

    monkeypatch.setattr(zmq, "Context", no_more)
    server = listen("127.0.0.1", 0)
    with server, pytest.raises(RunError, match="ran out of file descriptors"):
        Driver(Watcher(), Endpoint("", new_keys(), {}), server, 1.0)
