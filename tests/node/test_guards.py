"""Each guard against a peer's bad message, reached and known by its own words."""

import contextlib

import numpy as np
import pytest

from sensemble.errors import RunError
from sensemble.launcher.runtime.roles import roles_of
from sensemble.node.conversation import Inconsistent
from sensemble.node.sensing.source import Calibration
from sensemble.node.solvers import consensus
from sensemble.node.solvers.averaging import Averager
from sensemble.node.uplink import Uplink
from sensemble.protocol.codec import Refused
from sensemble.protocol.messages import (
    MAX_GRANTS,
    NEVER,
    AllocationId,
    Epoch,
    FusionHeartbeat,
    Gossip,
    Grant,
    LinkProof,
)
from tests.support.conversations import Talk, forging, set_to
from tests.support.network import drawn

BEAT = FusionHeartbeat(
    LinkProof(7, 1, 1), 0, 0, 0, False, None, None, 0, running=True, finished=False
)
GRANT = Grant(7, 2, AllocationId(Epoch(1, 0), 0, 1), 0.0, first=0, windows=1)


def at(sender, sequence):
    return lambda *message: message[:2] == (sender, sequence)


def of_length(length):
    return lambda sender, sequence, values: len(values) == length


def final(sender, sequence, values):
    return len(values) == 10 and values[2] == 3


@pytest.mark.parametrize(
    ("solver", "scheme", "when", "forge", "cause"),
    [
        ("search", "paper", of_length(128), set_to(slice(None), -9), "do not enclose"),
        ("search", "fitted", of_length(256), set_to(slice(64), 9), "do not enclose"),
        ("search", "paper", at(1, 0), set_to(0, -1), "census does not end"),
        ("search", "paper", at(1, 0), lambda values: values[:-1], "out of turn"),
        ("dual-ascent", "paper", final, set_to(4, 0), "0 levels"),
        ("equal", "paper", final, set_to(5, -1), "it ended on"),
        ("flood", "paper", of_length(9), set_to(slice(1, None, 3), 7), "came back changed"),
        ("consensus", "paper", at(1, 1), set_to(2, -1e9), "from the future"),
        ("consensus", "paper", at(1, 1), set_to(4, -1), "does not add up"),
        ("consensus", "paper", at(1, 1), set_to(6, -1), r"^error\("),
        ("consensus", "paper", at(1, 6), lambda values: values[:-1], "out of turn"),
        ("consensus", "paper", at(1, 6), set_to(-6, 1e60), "blown up"),
        ("consensus", "paper", at(1, 6), set_to(-6, 1e6), "do not settle"),
        ("consensus", "paper", at(1, 6), set_to(slice(100), 1e5), "rises with the price"),
    ],
)
def test_each_guard_names_what_made_no_sense(solver, scheme, when, forge, cause):
    scenario = drawn(3, solver=solver, scheme=scheme, links="line")
    with pytest.raises(Inconsistent, match=cause):
        Talk(scenario, tamper=forging(when, forge)).run()


def test_a_node_gives_up_on_a_live_neighbour_that_will_never_answer():
    talk = Talk(drawn(3, solver="consensus"))
    talk.demands[1] = None
    assert talk.run() == talk.run(now=59.0) == [None] * 3
    with pytest.raises(Inconsistent, match="nothing came for 60 s"):
        talk.run(now=61.0)


def test_a_settled_node_notices_a_neighbour_that_is_still_going():
    talk = Talk(drawn(2))
    talk.run()
    talk.nodes[0].accept(1, Gossip(2, 1, 0, talk.nodes[0].received_from(1), b""))
    with pytest.raises(Inconsistent, match="went on after the end"):
        talk.run()


def test_flood_says_when_the_demands_cannot_fit_a_message():
    with pytest.raises(RunError, match="cannot fit"):
        Talk(drawn(2, solver="flood"), change=lambda rank: {"nodes": 4_000}).run()


def test_gossip_from_too_far_ahead_is_refused():
    node = Talk(drawn(2)).nodes[0]
    node.accept(1, Gossip(2, 1, 0, 3, b""))
    with pytest.raises(Refused, match="malformed"):
        node.accept(1, Gossip(2, 1, 0, 4, b""))


def test_gossip_that_is_waiting_or_was_used_is_refused_the_second_time():
    talk = Talk(drawn(2))
    talk.run()
    node, waiting = talk.nodes[0], talk.nodes[0].received_from(1)
    node.accept(1, Gossip(2, 1, 0, waiting, b""))
    for sequence in (waiting, waiting - 1):
        with pytest.raises(Refused, match="duplicate"):
            node.accept(1, Gossip(2, 1, 0, sequence, b""))


def always(length, forge):
    def tamper(sender, receiver, message):
        values = np.frombuffer(message.values).copy()
        return message._replace(
            values=(forge(values) if len(values) == length else values).tobytes()
        )

    return tamper


def test_a_sum_that_overflows_is_not_sent():
    tamper = always(128, set_to(slice(None), 1e308))
    with pytest.raises(Inconsistent, match="overflowed"):
        Talk(drawn(3, scheme="paper", links="star"), tamper=tamper).run()


def test_a_search_that_is_led_on_and_on_ends():
    answer = [9, *[0] * 63, 99, *[0] * 63, *[1] * 64, *[-2] * 64]
    tamper = always(len(answer), set_to(slice(None), answer))
    with pytest.raises(Inconsistent, match="does not close"):
        Talk(drawn(2, power_budget=2.0), tamper=tamper).run()


@pytest.mark.parametrize("above", [1, 32, 63])
def test_no_totals_can_keep_the_bracket_of_a_water_level_open(above):
    answer = 2 * ([0] * above + [9] * (64 - above))
    talk = Talk(drawn(2, scheme="paper"), tamper=always(128, set_to(slice(None), answer)))
    with contextlib.suppress(Inconsistent):  # the power that it ends on may be out of range
        talk.run()
    assert len(talk.heard[0][1]) <= 5 + 11  # the census, and the passes that reach any double


def test_averages_of_algorithm_1_that_never_settle_end():
    tamper = always(9, set_to(slice(3, None), -1))
    with pytest.raises(Inconsistent, match="do not settle"):
        Talk(drawn(2, scheme="paper", solver="dual-ascent"), tamper=tamper).run()


@pytest.mark.parametrize("scheme", ["fitted", "paper"])
def test_totals_that_fit_at_no_price_are_not_believed(scheme, monkeypatch):
    joined = Averager._joined
    monkeypatch.setattr(Averager, "_joined", lambda *given: joined(*given) * 0 + 2**62)
    with pytest.raises(Inconsistent, match="highest price is too low"):
        Talk(drawn(2, scheme=scheme, solver="consensus")).run()


def test_consensus_gives_up_after_too_many_passes(monkeypatch):
    monkeypatch.setattr(consensus, "_MOST_PASSES", 1)
    with pytest.raises(Inconsistent, match="price does not settle"):
        Talk(drawn(solver="consensus")).run()


@pytest.fixture
def uplink():
    uplink = Uplink(roles_of(drawn(2)).nodes[0], lambda: 0.0)
    uplink.source_is(Calibration(None, 1.0), 0.0, "ok")
    return uplink


@pytest.mark.parametrize("wrong", [{"decided": NEVER}, {"present": NEVER}, {"origin": 1e300}])
def test_a_heartbeat_from_beyond_any_run_is_refused(uplink, wrong):
    uplink.check(BEAT)
    with pytest.raises(Refused, match="malformed"):
        uplink.check(BEAT._replace(**wrong))


def test_a_grant_before_any_heartbeat_is_refused(uplink):
    with pytest.raises(Refused, match="stale"):
        uplink.on_grant(GRANT)


@pytest.mark.parametrize(
    ("wrong", "reason"),
    [
        ({"serial": 3, "incarnation": 6}, "stale"),
        ({"serial": 3, "first": NEVER}, "malformed"),
        ({"first": 1}, "duplicate"),
    ],
)
def test_a_bad_grant_is_refused_after_a_good_one(uplink, wrong, reason):
    uplink.on_heartbeat(BEAT, False, 0.0)
    uplink.on_grant(GRANT)
    with pytest.raises(Refused, match=reason):
        uplink.on_grant(GRANT._replace(**wrong))


def test_a_node_holds_no_more_grants_than_a_status_can_list(uplink):
    uplink.on_heartbeat(BEAT, False, 0.0)
    for serial in range(2 * MAX_GRANTS):
        uplink.on_grant(GRANT._replace(serial=serial))
    with pytest.raises(Refused, match="stale"):
        uplink.on_grant(GRANT._replace(serial=2 * MAX_GRANTS))
