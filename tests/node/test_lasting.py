"""What goes wrong with a live sensor over a month, on the virtual clock."""

import math
from dataclasses import replace

import numpy as np
import pytest

from sensemble.errors import RunError
from sensemble.launcher.runtime.roles import roles_of
from sensemble.node.sensing.learning import _bursts
from sensemble.protocol.codec import decode, encode
from sensemble.protocol.messages import FUSION, Announcement, FusionHeartbeat, Report, Status
from tests.support.live import Feeder, Live, live_scenario

EVERYONE = frozenset(range(4))


def heard(run, start, seconds=1.0, ranks=None):
    """Whether a burst, which starts this long from now, raises alarms in its own windows."""
    begins = round(run.now + start, 1)
    run.burst(begins, seconds, ranks)
    run.run_for(start + seconds + 1.5)
    alarms = [at for at in run.alarms() if at >= begins - start]
    return alarms == pytest.approx(begins + 0.1 * np.arange(round(seconds * 10)))


def healths(run, rank):
    return [health for health, _ in run.healths[rank]]


def test_a_healthy_network_settles_once_and_stays_that_way():
    run = Live().start_all()
    run.run_for(20)
    assert heard(run, 1)
    assert run.fusion.plan.epoch == 1
    assert {tuple(healths(run, rank)) for rank in EVERYONE} == {("calibrating", "ok")}
    assert run.reporters(5.2, 20) == {EVERYONE}


@pytest.mark.parametrize("seconds", [6.0, 2.4])
def test_nodes_that_calibrate_on_a_burst_notice_and_calibrate_again(seconds):
    run = Live(3).start_all()
    run.run_for(6)
    run.burst(6, seconds)
    run.restart(0)
    run.restart(1)
    run.run_for(18)
    for rank in (0, 1):
        assert healths(run, rank)[-2:] == ["deaf", "ok"]
        assert len(run.warned("deaf", rank)) == 1
    assert not run.warned("deaf", 2)
    assert heard(run, 1, ranks=(0, 1))


@pytest.mark.parametrize(("every", "seconds"), [(2, 1), (4, 3), (5, 1), (10, 4.8)])
def test_bursts_that_recur_in_every_calibration_are_not_learnt_as_noise(every, seconds):
    run = Live(1, false_alarm=1e-6)
    for start in range(0, 3 * every + 6, every):
        run.burst(start, seconds)
    run.start_all().run_for(start)
    assert heard(run, 0, seconds)
    assert not run.warned("does not fit")


def test_skewed_noise_is_seldom_taken_for_bursts():
    rng = np.random.default_rng(0)
    assert sum(_bursts(rng.chisquare(1, 50)).mean() > 0.2 for _ in range(200)) <= 2


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"detector": "matched", "template": np.sin(np.arange(100)).tolist()},
        {"detector": lambda rows: np.abs(rows).max(axis=1)},
        {"sensor": {"track_seconds": 600.0}},
    ],
    ids=["energy", "matched", "function", "tracked"],
)
def test_a_fall_in_gain_is_noticed_between_bursts(keys):
    run = Live(2, **keys).start_all()
    for start in range(10, 40, 4):
        run.burst(start, 1)
    run.run_for(11)
    run.feeders[0].gain_db = -10
    run.run_for(16)
    assert healths(run, 0)[:4] == ["calibrating", "ok", "deaf", "ok"]
    assert healths(run, 1) == ["calibrating", "ok"]


def test_the_quiet_after_a_long_event_does_not_make_onset_deaf():
    run = Live(2, detector="onset", sensor={"track_seconds": 20.0}).start_all()
    run.burst(10, 10)
    run.run_for(30)
    assert healths(run, 0) == ["calibrating", "ok"]


def test_a_request_to_calibrate_is_met_once_and_no_report_mixes_two_calibrations():
    seen = []

    def wire(sender, receiver, message):
        if isinstance(message, FusionHeartbeat) and receiver == 0 and run.now > 8:
            asking = encode(message._replace(recalibrate=7))
            run.network.nodes[0].receive(FUSION, asking, run.now)
            return []
        # The fusion center learns of no new allocation, so it goes on with the old quantizer.
        if isinstance(message, Announcement) and run.now > 8:
            return []
        seen.extend([(run.now, message)] * (sender == 0 and isinstance(message, Report)))
        return [0.001]

    run = Live(2, wire=wire).start_all()
    run.run_for(8)
    before = run.network.nodes[0].announcement
    run.feeders[0].gain_db = 20
    run.run_for(15)
    after = run.network.nodes[0].announcement
    assert healths(run, 0) == ["calibrating", "ok", "calibrating", "ok"]
    assert after.law[0] * after.law[1] == pytest.approx(100 * before.law[0] * before.law[1], 0.1)
    assert after.agreement.id.epoch > before.agreement.id.epoch
    assert {report.payload for at, report in seen if at > 9} == {None}
    assert any(at > 20 for at, _ in seen)


def test_a_flat_channel_tries_again():
    run = Live(2)
    run.feeders[0].flat = True
    run.start_all().run_for(14)
    assert run.reporters(6, 13) == {frozenset({1})}
    run.feeders[0].flat = False
    run.run_for(8)
    assert healths(run, 0)[-1] == "ok"
    assert heard(run, 1, ranks=[0])


def test_restarted_feeders_are_taken_up_with_the_same_law_and_the_run_does_not_end():
    run = Live(2).start_all()
    run.run_for(6)
    law = run.network.nodes[0].announcement.law
    for _ in range(2):
        for feeder in run.feeders:
            feeder.running = False
        run.run_for(6)
        for feeder in run.feeders:
            feeder.running = True
        run.run_for(2)
        assert heard(run, 1)
    assert healths(run, 0) == ["calibrating", "ok", "silent", "ok", "silent", "ok"]
    assert len(run.warned("no samples", 0)) == 2
    assert run.network.nodes[0].announcement.law == law


@pytest.mark.parametrize("keys", [{}, {"lasting": False, "patience": 3.0}], ids=["lasting", "not"])
def test_the_others_decide_without_an_absent_feeder_and_it_joins_later(keys):
    sent = []
    run = Live(wire=lambda *route: sent.append(route[2]) or [0.001], **keys)
    run.feeders[1].running = False  # in the middle of the line, so its node must relay
    run.start_all().run_for(7)
    assert run.reporters(5.5, 6.5) == {EVERYONE - {1}}
    assert math.fsum(run.settled_powers().values()) > 3.0  # more than the share of three
    run.feeders[1].running = True
    run.run_for(7)
    assert heard(run, 1, ranks=[1])
    assert run.reporters(13, 16) == {EVERYONE}
    versions = {encode(message)[:2] for message in sent if isinstance(message, Status)}
    assert len(versions) == (1 if keys else 2)


@pytest.mark.parametrize("keys", [{}, {"lasting": False, "patience": 3.0}], ids=["lasting", "not"])
def test_a_network_whose_feeders_all_come_late_waits_for_them(keys):
    run = Live(2, **keys)
    for feeder in run.feeders:
        feeder.running = False
    run.start_all().run_for(12)
    assert not run.decisions
    assert not run.fusion.finished
    for feeder in run.feeders:
        feeder.running = True
        run.run_for(7)
    assert heard(run, 1)
    assert run.reporters(run.now - 2, run.now) == {frozenset({0, 1})}


def test_without_patience_a_silent_pipe_is_named_once_and_waited_for():
    run = Live(2, lasting=False)
    run.feeders[0].running = False
    run.start_all().run_for(20)
    assert len(run.warned("too few samples have come from /absent/n0")) == 1
    assert not run.decisions


@pytest.mark.parametrize("skew", [-3_600.0, 3_600.0])
def test_a_wrong_clock_moves_no_time_0_and_works_again_once_it_is_set(skew):
    run = Live()
    run.feeders[1].skew = skew
    run.start_all().run_for(10)
    assert run.time_of(0) == pytest.approx(5, abs=0.25)
    assert heard(run, 1, ranks=EVERYONE - {1})
    run.feeders[1].skew = 0.0
    run.run_for(6)
    assert heard(run, 1, ranks=[1])
    assert run.reporters(run.now - 3, run.now) == {EVERYONE}


@pytest.mark.parametrize("lasting", [True, False])
@pytest.mark.parametrize(("buffered", "catch_up"), [(4.0, 5), (30.0, 20)])
def test_a_backlog_at_the_start_leaves_one_burst_one_event(lasting, buffered, catch_up):
    run = Live(2, lasting=lasting)
    run.feeders[0].buffered, run.feeders[0].catch_up = buffered, catch_up
    run.burst(2, 1)  # while the other calibrates
    run.feeders[1].bursts.clear()
    run.start_all().run_for(7)
    assert heard(run, 1)
    assert run.alarms()[:10] == pytest.approx(2 + 0.1 * np.arange(10))
    assert not run.warned("real time")


def test_a_node_joins_and_another_is_revoked_with_no_window_lost():
    run = Live(3).start_all()
    run.run_for(8)
    line = roles_of(live_scenario(4, power_budget=2.5)).nodes
    links = {0: {2: "n2"}, 2: {0: "n0", 3: "n3"}, 3: {2: "n2"}}
    configs = {rank: replace(line[rank], nodes=3, neighbours=links[rank]) for rank in links}
    run.feeders.append(Feeder(3))
    run.network.remove(1)
    run.network.start_node(3, configs[3])
    for rank in (2, 0):
        run.network.nodes[rank].reconfigure(configs[rank], run.now)
        run.run_for(0.7)
    run.run_for(7)
    assert {node.announcement.agreement.size for node in run.network.nodes.values()} == {3}
    assert 2.0 < math.fsum(run.settled_powers().values()) <= 2.5
    assert all(run.reporters(5.2, run.now))
    assert healths(run, 0) == ["calibrating", "ok"]


def test_an_update_that_changes_the_statistics_asks_for_a_restart():
    node = Live(2).start_all().network.nodes[0]
    with pytest.raises(RunError, match="changes window_seconds"):
        node.reconfigure(roles_of(live_scenario(2, window_seconds=0.2)).nodes[0], 0.0)


def test_warnings_reach_the_fusion_center_for_as_long_as_a_node_lives():
    told = set()

    def wire(sender, receiver, message):
        told.update(decode(encode(message)).notices if isinstance(message, Status) else ())
        return [0.001]

    run = Live(2, wire=wire).start_all()
    for number in range(150):
        run.network.nodes[0].warn(f"fault {number}")
        run.run_for(0.1)
    run.run_for(1)
    assert told >= {f"fault {number}" for number in range(150)}


def test_a_node_whose_input_ends_stops_with_a_failure_and_the_others_go_on():
    run = Live(2).start_all()
    run.run_for(6)
    node, run.feeders[0].running = run.network.nodes[0], False
    run.network._sources[0].close()
    run.run_for(6)
    assert node.stopped
    assert "samples have ended" in node.failure
    assert heard(run, 0.5, ranks=[1])


def test_a_long_calibration_holds_up_no_epoch():
    run = Live(2, sensor={"calibrate_seconds": 20.0}).start_all()
    run.run_for(13)
    assert run.settled_powers() == {0: 0.0, 1: 0.0}
    run.run_for(8)
    assert heard(run, 0.5)
