"""The real process loops on real sockets, in threads, so that a test can watch or join in."""

import contextlib
import math
import os
import time
from concurrent.futures import ThreadPoolExecutor

import msgpack
import pytest
import zmq

from sensemble.fusion.process import run_fusion
from sensemble.fusion.storage.recorder import Recorder
from sensemble.launcher.runtime.roles import overridden, roles_of
from sensemble.node.machine import NodeMachine
from sensemble.node.process import run_node
from sensemble.protocol.codec import MAX_MESSAGE_BYTES, encode, pack_values
from sensemble.protocol.machine import Machine
from sensemble.protocol.messages import FUSION, Gossip
from sensemble.protocol.transport.endpoint import new_keys
from sensemble.protocol.transport.listener import listen
from tests.support.network import drawn, powers, simulate

REPORT = 7
SCENARIO = drawn(5, power_budget=12.0, timeout=20)


class Threads:
    def __init__(self, windows):
        self.roles = roles_of(overridden(SCENARIO, windows, None))
        self.servers = {rank: listen("127.0.0.1", 0) for rank in self.roles.names}
        ports = {rank: server.getsockname()[1] for rank, server in self.servers.items()}
        self.endpoints = self.roles.endpoints({r: f"127.0.0.1:{p}" for r, p in ports.items()})
        self.pool, (self.stop, self.stopper) = ThreadPoolExecutor(6), os.pipe()

    def __enter__(self):
        for config in self.roles.nodes:
            place = self.endpoints[config.rank], self.servers[config.rank]
            self.pool.submit(run_node, config, *place, lambda note: None, [self.stop])
        return self

    def decide(self):
        recorder = Recorder(self.roles.fusion, None, lambda update: None, False)
        return run_fusion(
            self.roles.fusion, self.endpoints[FUSION], self.servers[FUSION], recorder, []
        )

    def __exit__(self, *_):
        os.close(self.stopper)
        self.pool.shutdown()


@pytest.fixture
def tap(monkeypatch):
    """Everything that comes off a socket, as (machine, sender, bytes)."""
    heard, receive = [], Machine.receive

    def listen_in(machine, sender, data, now):
        heard.append((machine, sender, data))
        return receive(machine, sender, data, now)

    monkeypatch.setattr(Machine, "receive", listen_in)
    return heard


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return result


def test_nodes_talk_to_neighbours_alone_and_send_exactly_their_bits(tap):
    windows = 100_003
    with Threads(windows) as network:
        summary = network.decide()
    routes = {(m.config.rank, sender) for m, sender, _ in tap if isinstance(m, NodeMachine)}
    assert {tuple(sorted(r)) for r in routes if FUSION not in r} == set(SCENARIO.links)
    assert len({node["bits"] for node in summary["nodes"]}) > 1
    for rank, node in enumerate(summary["nodes"]):
        reports = [
            msgpack.unpackb(d[2:]) for _, sender, d in tap if (sender, d[1]) == (rank, REPORT)
        ]
        assert sum(len(report[-1]) for report in reports) == math.ceil(windows * node["bits"] / 8)


def test_strangers_stay_out_and_a_peers_rubbish_is_counted(tap):
    with Threads(1_000) as network, zmq.Context() as context:
        node = wait_for(
            lambda: next((m for m, _, _ in tap if m.config.rank == 0 and m.announcement), None)
        )

        def dial(keys):
            push = context.socket(zmq.PUSH)
            push.linger = 0
            if keys:
                push.curve_serverkey = network.endpoints[0].keys.public.encode()
                push.curve_publickey, push.curve_secretkey = (
                    keys.public.encode(),
                    keys.secret.encode(),
                )
            push.connect(f"tcp://{network.endpoints[0].address}")
            return push

        # No key, an unknown key, and the key of a node that is not a neighbour.
        for keys in (None, new_keys(), network.endpoints[2].keys):
            before = node.rejected["unauthorised"]
            with dial(keys) as stranger:
                with contextlib.suppress(zmq.Again):  # it may have been turned away already
                    stranger.send(b"let me in", zmq.NOBLOCK)
                wait_for(lambda before=before: node.rejected["unauthorised"] > before)
        with dial(network.endpoints[1].keys) as neighbour:
            neighbour.send(b"\x01\x01rubbish")
            neighbour.send_multipart([b"two", b"frames"])
            neighbour.send(bytes(MAX_MESSAGE_BYTES + 1))
            neighbour.send(encode(Gossip(1, 1, 0, 0, pack_values([1.0]))))
            neighbour.send(encode(Gossip(1, 1, 0, 0, pack_values([math.nan]))))
            wait_for(lambda: node.rejected["non-finite"])
        summary = network.decide()
    assert [node.rejected[r] for r in ("malformed", "oversized", "stale")] == [2, 1, 1]
    assert all(data != b"let me in" for _, _, data in tap)
    assert powers(summary) == powers(simulate(SCENARIO))
