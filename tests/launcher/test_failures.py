"""One fault at a time, on the in-memory network's virtual clock."""

import math
import random

import pytest

from sensemble import allocate
from sensemble.channel import faded_gain
from sensemble.protocol.codec import encode, pack_values
from sensemble.protocol.messages import FUSION, Announcement, FusionHeartbeat, Gossip, Grant, Report
from tests.support.network import Paced, drawn, powers, simulate


def six(**keys):
    return drawn(6, **{"power_budget": 3.0} | keys)


def test_a_lost_node_gives_a_new_epoch_within_three_seconds_and_can_rejoin():
    run = Paced(six(), 400).start_all()
    run.run_for(2.2)
    first = run.fusion.plan
    victim = first.transmitters[0]
    run.network.remove(victim)
    run.run_for(3)
    assert set(run.decisions[-1].plan.members) == set(range(6)) - {victim}
    meanwhile = [d for d in run.decisions if d.plan is first and victim not in d.reporters]
    assert meanwhile
    assert all(d.reporters and d.rule.point.false_alarm <= 0.1 for d in meanwhile)
    run.network.start_node(victim)
    summary = run.finish()
    assert (summary["allocation"]["epoch"], summary["measured"]["undecided"]) == (3, 0)
    assert powers(summary) == powers(simulate(six()))


@pytest.mark.parametrize("moment", [0.0, 0.004, 0.015])
def test_a_node_lost_during_allocation_is_left_out(moment):
    run = Paced(six(), 8).start_all()
    run.run_for(moment)
    run.network.remove(0)
    run.run_for(2.9)
    assert math.fsum(run.settled_powers().values()) <= 3.0 * 5 / 6
    assert run.finish()["nodes"][0]["state"] == "lost"


def test_each_side_of_a_partition_spends_its_own_share_until_it_heals():
    run = Paced(six(scheme="paper"), 400).start_all()
    run.run_for(1)
    whole = run.settled_powers()
    run.separate([0, 1], [2, 3, 4, 5])
    run.run_for(3)
    apart = run.settled_powers()
    assert (apart[0] + apart[1], sum(apart.values())) == pytest.approx((1.0, 3.0))
    assert {rank: member.power for rank, member in run.fusion.plan.members.items()} == apart
    run.cut.clear()
    run.run_for(2)
    assert run.settled_powers() == whole


def test_processes_may_start_minutes_apart_in_any_order():
    run = Paced(six(), 40, patience=None)
    for rank in (3, 0, FUSION, 5, 1, 4, 2):
        run.run_for(60)
        run.start_fusion() if rank == FUSION else run.network.start_node(rank)
    summary = run.finish()
    assert (summary["allocation"]["epoch"], summary["warnings"]) == (1, [])


def test_windows_past_the_backlog_are_dropped_counted_and_shown(tmp_path):
    run = Paced(six(backlog=40), 300, tmp_path).start_all()
    run.run_for(2)
    run.network.remove(FUSION)
    run.run_for(5)
    run.start_fusion()
    summary = run.finish()
    lost = summary["measured"]["undecided"]
    assert 60 <= lost <= 72
    assert {node["dropped_windows"] for node in summary["nodes"] if node["bits"]} == {lost}
    assert any(f"dropped {lost} windows" in text for text in summary["warnings"])


def test_a_fifth_of_all_messages_may_be_lost():
    rng = random.Random(1)
    run = Paced(six(timeout=6), 100, patience=None, wire=lambda *_: [0.001] * (rng.random() > 0.2))
    summary = run.start_all().finish()
    assert powers(summary) == powers(simulate(six()))
    assert summary["measured"]["alarms"] == simulate(six(), 100)["measured"]["alarms"]


def test_a_silent_network_keeps_to_the_pace():
    run = Paced(six(scheme="paper", power_budget=0.01), 200).start_all()
    assert run.finish()["measured"]["undecided"] == 200
    assert run.network.now == pytest.approx(10, abs=0.6)


def test_each_fade_gets_its_own_optimum_and_no_window_is_lost():
    scenario = six(fade_every=50)
    run = Paced(scenario, 220).start_all()
    summary = run.finish()
    assert (summary["allocation"]["epoch"], summary["measured"]["undecided"]) == (5, 0)
    for period in range(5):
        gains = [{"name": s.name, "gain": faded_gain(s, period, 0)} for s in scenario.sensors]
        best = [node.power for node in allocate(scenario.replace(node=gains)).nodes]
        for plan in {d.plan for d in run.decisions if d.first // 50 == period}:
            assert [member.power for member in plan.members.values()] == best


def test_a_paced_report_leaves_as_its_window_ends():
    sent = []

    def wire(sender, receiver, message):
        sent.extend([(run.network.now, message)] * isinstance(message, Report))
        return [0.001]

    run = Paced(six(), 100, wire=wire)
    run.start_all().finish()
    delays = [now - 0.05 * report.first for now, report in sent]
    assert max(delays) - min(delays) < 0.003


def test_replayed_and_misdirected_messages_are_counted_and_change_nothing():
    heard = []
    run = Paced(six(), 100, wire=lambda *route: heard.append(route) or [0.001]).start_all()
    run.run_for(2.02)
    node, now = run.network.nodes[0], run.network.now
    of_kind = {type(message): encode(message) for _, _, message in heard}
    for sender, receiver, message in heard[:]:
        if receiver == FUSION:
            assert run.fusion.receive(sender, encode(message), now)
        elif receiver == 0 and not isinstance(message, Grant):
            assert node.receive(sender, encode(message), now)
    for sender, kind in (
        (3, Gossip),
        (FUSION, Gossip),
        (1, FusionHeartbeat),
        (1, Grant),
        (1, Announcement),
    ):
        assert node.receive(sender, of_kind[kind], now).reason == "misdirected"
    summary = run.finish()
    assert summary["allocation"]["epoch"] == 1
    assert summary["measured"]["alarms"] == simulate(six(), 100)["measured"]["alarms"]
    assert set(summary["rejected"]) == {"duplicate", "stale"}
    assert summary["nodes"][0]["rejected_messages"] == node.rejected.total()


def test_gossip_of_the_wrong_shape_starts_a_new_epoch():
    def wire(sender, receiver, message):
        if isinstance(message, Gossip) and (receiver, message.sequence) == (0, 2) and not forged:
            forged.append(encode(message._replace(values=pack_values([1.0]))))
            run.network.nodes[0].receive(sender, forged[0], run.network.now)
        return [0.001]

    forged = []
    run = Paced(six(), 8, wire=wire)
    node = run.start_all().network.nodes[0]
    assert powers(run.finish()) == powers(simulate(six()))
    assert node.rejected["inconsistent"] == 1
