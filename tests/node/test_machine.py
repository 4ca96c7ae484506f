"""The node's guards: each of these fails if its guard is taken out."""

import pytest

from sensemble.node.states import State
from sensemble.protocol.codec import encode, pack_values, unpack_values
from sensemble.protocol.messages import (
    FUSION,
    NEVER,
    Epoch,
    FusionHeartbeat,
    Gossip,
    Grant,
    NeighbourHeartbeat,
)
from tests.support.live import Live
from tests.support.network import Paced, drawn


def test_one_bad_total_costs_an_epoch_and_not_the_run():
    def wire(sender, receiver, message):
        first = isinstance(message, Gossip) and (message.number, receiver) == (1, 0)
        if first and message.sequence == sequence:
            values = pack_values([1e300] * len(unpack_values(message.values)))
            run.network.nodes[0].receive(sender, encode(message._replace(values=values)), 0.0)
        return [0.001]

    scenario, caught = drawn(2, solver="search", links="line"), 0
    honest = Paced(scenario, 8).start_all()
    honest.finish()
    for sequence in range(8):  # noqa: B007  (the wire reads it)
        run = Paced(scenario, 8, wire=wire)
        nodes = list(run.start_all().network.nodes.values())
        run.finish()
        if any(node.rejected["inconsistent"] for node in nodes):
            caught += 1
            powers = [[m.power for m in r.fusion.plan.members.values()] for r in (run, honest)]
            assert powers[0] == powers[1]
    assert caught


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        (NeighbourHeartbeat, {"epoch": Epoch(NEVER, 0)}),
        (Gossip, {"number": NEVER}),
        (FusionHeartbeat, {"origin": 1e308}),
        (FusionHeartbeat, {"origin": -1e49}),
        (FusionHeartbeat, {"decided": NEVER}),
        (FusionHeartbeat, {"present": NEVER}),
        (Grant, {"first": NEVER, "serial": NEVER}),
    ],
)
def test_a_number_that_would_overflow_is_refused(kind, change):
    latest = {}

    def wire(sender, receiver, message):
        latest[receiver, type(message)] = message
        return [0.001]

    run = Live(2, wire=wire, sensor={"calibrate_seconds": 1.0}).start_all()
    run.run_for(2)
    node, message = run.network.nodes[0], latest[0, kind]._replace(**change)
    if hasattr(message, "proof"):
        message = message._replace(proof=message.proof._replace(serial=message.proof.serial + 1))
    sender = 1 if kind in (NeighbourHeartbeat, Gossip) else FUSION
    assert node.receive(sender, encode(message), run.now).reason == "malformed"
    assert node.state is State.SETTLED


@pytest.mark.parametrize("fault", ["another life", "an older epoch", "a link that is down"])
def test_stale_gossip_is_refused_and_changes_nothing(fault):
    sent = []
    run = Paced(drawn(2, links="line"), 400, wire=lambda *route: sent.append(route) or [0.001])
    run.start_all().run_for(0.5)
    if fault == "a link that is down":
        run.separate([0], [1])
        run.run_for(3)
    node = run.network.nodes[0]
    before = node.announcement
    latest = [m for sender, _, m in sent if sender == 1 and isinstance(m, Gossip)][-1]
    number = before.agreement.id.epoch.number + (-1 if fault == "an older epoch" else 1)
    life = latest.incarnation + (fault == "another life")
    stale = latest._replace(incarnation=life, number=number, sequence=latest.sequence + 1)
    assert node.receive(1, encode(stale), run.network.now).reason == "stale"
    assert node.announcement is before
