"""What the fusion center does so that a live network can be left alone."""

import itertools
import math
from dataclasses import replace

import pytest

from sensemble.launcher.runtime.roles import roles_of
from sensemble.node.sensing.requests import Exhausted
from sensemble.protocol.codec import encode
from sensemble.protocol.machine import Note
from sensemble.protocol.messages import FUSION, Announcement, Failure, FusionHeartbeat
from tests.support.live import EPOCH, Feeder, Live, live_scenario

TIMEOUT = 2.0


class Watched(Live):
    """It notes each change of health, and how long each window waited for its decision."""

    def __init__(self, *arguments, **keys):
        super().__init__(*arguments, **keys)
        self.seen, self.delays, self.requests = {}, [], []

    def _carry(self, sender, receiver, message):
        if isinstance(message, FusionHeartbeat):
            self.requests.append((receiver, message.recalibrate))
        return super()._carry(sender, receiver, message)

    def run_for(self, seconds):
        until = self.now + seconds
        while self.now < until:
            known = len(self.decisions)
            self.network.step(until)
            fresh = (d for d in self.decisions[known:] if d.reporters)
            self.delays += [self.now - self.time_of(d.first + 1) for d in fresh]
            for rank in self.fusion.members if self.network.fusion else ():
                seen = self.seen.setdefault(rank, {})
                seen.setdefault(self.fusion.health(rank), self.now)
        return self

    def health(self):
        return [self.fusion.health(rank) for rank in self.fusion.members]

    def said(self, words):
        notes = (note for note in self.updates if isinstance(note, Note) and note.warning)
        return [note.node for note in notes if words in note.text]

    def undecided(self):
        return sum(d.stop - d.first for d in self.decisions if not d.reporters)


def started(*arguments, **keys):
    run = Watched(*arguments, **keys).start_all().run_for(7)
    run.delays.clear()
    return run


def test_a_healthy_network_gives_no_warning_of_health():
    run = started().run_for(3)
    assert (run.health(), run.said("it is"), run.undecided()) == (["ok"] * 4, [], 0)


@pytest.mark.parametrize(
    ("nodes", "keys"),
    [(4, {}), (2, {}), (3, {"power_budget": 0.35}), (3, {"detector": "level"})],
    ids=["four", "two", "the others sleep", "measured"],
)
def test_a_sensor_that_goes_loud_is_named_silenced_and_calibrated_again(nodes, keys):
    run = started(nodes, **keys)
    rank, began = run.fusion.plan.transmitters[0], run.now
    feeder, noise = run.feeders[rank], run.feeders[rank].samples
    if "detector" in keys:
        feeder.samples = lambda times: noise(times) + 5
    else:
        feeder.gain_db = 10
    run.run_for(30)
    assert run.said("it is loud") == [f"n{rank}"]
    assert run.seen[rank]["loud"] < began + 18
    assert not [at for at in run.alarms() if at > run.seen[rank]["loud"]]
    assert run.health() == ["ok"] * nodes
    assert rank in {*run.decisions[-1].reporters, *run.decisions[-1].plan.sleepers}
    asked = [number for receiver, number in run.requests if receiver == rank]
    assert [bool(number) for number, _ in itertools.groupby(asked)] == [False, True, False]
    assert max(run.delays) < TIMEOUT


@pytest.mark.parametrize(
    ("nodes", "hearing", "keys"),
    [(6, [0, 1, 2], {}), (2, [0, 1], {}), (1, [0], {}), (3, [0, 1, 2], {"power_budget": 0.35})],
    ids=["half of six", "both", "alone", "the others sleep"],
)
def test_a_long_signal_that_nobody_contradicts_stays_an_event(nodes, hearing, keys):
    run = started(nodes, **keys)
    run.burst(8, 22, hearing)
    run.run_for(25)
    assert not any(number for _, number in run.requests)
    assert len([at for at in run.alarms() if 8 <= at < 30]) >= 218


def test_short_events_at_all_sensors_do_not_hide_a_loud_one():
    run = started(3)
    for start in range(7, 25, 4):
        run.burst(start, 1)
    run.feeders[2].gain_db = 12
    assert run.run_for(14).said("it is loud") == ["n2"]


def one_bit():
    run = started(4, false_alarm=1e-6, power_budget=1.4, sensor={"snr_db": 5.0})
    assert [member.bits for member in run.fusion.plan.members.values()] == [1] * 4
    return run


def test_a_sensor_that_keeps_raising_brief_alarms_alone_is_calibrated_again():
    run = one_bit()
    began, run.feeders[1].gain_db = run.now, 4.2
    run.run_for(30)
    assert run.said("it is loud") == ["n1"]
    assert 6 <= len(run.alarms()) < 0.2 * (run.seen[1]["loud"] - began) / 0.1
    assert run.health() == ["ok"] * 4
    assert not [at for at in run.run_for(5).alarms() if at > run.seen[1]["loud"]]


@pytest.mark.parametrize(
    ("starts", "seconds", "hearing"),
    [
        (range(8, 32, 5), 0.1, [1]),
        (range(8, 32, 3), 1, [1]),
        (range(8, 32, 2), 0.1, [1, 2]),
        ([8 + n / 2 for n in range(16)], 0.1, [1]),
    ],
    ids=["a few", "not brief", "shared", "not spread"],
)
def test_events_that_recur_are_no_fault(starts, seconds, hearing):
    run = one_bit()
    for start in starts:
        run.burst(start, seconds, hearing)
    assert run.run_for(26).said("it is loud") == []
    assert len(run.alarms()) >= len(starts)


def test_a_weak_signal_in_which_several_sensors_flicker_stays_an_event():
    run = one_bit()
    for feeder, gain_db in zip(run.feeders, [3.5, 4.0, 3.6, 3.4], strict=True):
        feeder.gain_db = gain_db
    assert run.run_for(26).said("it is loud") == []
    assert len(run.alarms()) > 20


def test_a_node_is_calibrating_until_its_new_law_has_arrived():
    def wire(sender, receiver, message):
        return [1.0 if isinstance(message, Announcement) and message.law else 0.001]

    run = started(2, wire=wire)
    run.restart(1)
    run.feeders[1].running = False
    run.run_for(4)
    run.feeders[1].running = True
    run.run_for(2).seen.clear()
    assert set(run.run_for(7).seen[1]) == {"calibrating", "ok"}


def test_a_late_feeders_first_calibration_is_no_warning():
    run = Watched(2)
    run.feeders[1].running = False
    run.start_all().run_for(9)
    run.feeders[1].running = True
    run.run_for(8)
    assert (run.health(), run.said("calibrating")) == (["ok"] * 2, [])


def test_a_node_whose_samples_have_ended_is_not_taken_for_a_late_one():
    run = started(2)
    run.network.nodes[1].sensed(Exhausted())
    run.network._requests.pop(1, None)
    run.run_for(4)
    assert (run.said("no samples are coming"), run.said("raise `timeout`")) == (["n1"], [])


def test_a_short_signal_at_one_sensor_is_no_fault():
    run = started(2)
    run.burst(8, 9, [0])
    assert run.run_for(12).said("it is loud") == []


@pytest.mark.parametrize("skew", [-3_600, 3_600])
def test_a_wrong_clock_that_starts_first_is_named_and_left_out_until_it_is_right(skew):
    run = Watched(3, patience=1.0)
    run.feeders[0].skew = skew
    run.start_fusion()
    run.network.start_node(0)
    run.run_for(9)
    assert (run.health(), run.decisions) == (["clock", "lost", "lost"], [])
    run.network.start_node(1)
    run.network.start_node(2)
    run.run_for(10)
    assert run.said("its clock is off") == ["n0"]
    assert run.fusion.origin - EPOCH == pytest.approx(14, abs=1)
    assert run.reporters(0, run.now) == {frozenset({1, 2})}
    assert run.fusion.plan.members[0].power == 0
    run.feeders[0].skew = 0
    run.burst(26, 1, [0])
    run.run_for(9)
    assert (run.health(), run.said("it is silent")) == (["ok"] * 3, [])
    assert run.alarms() == pytest.approx([26 + n / 10 for n in range(10)], abs=0.11)


@pytest.mark.parametrize("skew", [-3_600, 3_600])
def test_a_lone_node_starts_the_run_once_its_clock_is_right(skew):
    run = Watched(1)
    run.feeders[0].skew = skew
    run.start_all().run_for(9)
    run.feeders[0].skew = 0
    run.run_for(6)
    assert 9 <= run.time_of(0) + 0.1 < 13
    assert run.time_of(run.decisions[-1].stop) == pytest.approx(run.now, abs=0.3)


@pytest.mark.parametrize("lasting", [True, False])
@pytest.mark.parametrize("skew", [-3_600, 3_600])
def test_a_clock_that_jumps_delays_nothing(skew, lasting):
    run = started(3, lasting=lasting)
    run.feeders[1].skew = skew
    run.run_for(8)
    assert (run.health(), run.undecided()) == (["ok", "clock", "ok"], 0)
    assert not run.said("raise `timeout`")
    assert len(run.warned("set back by 3,")) == (skew < 0)
    assert run.time_of(run.decisions[-1].stop) == pytest.approx(run.now, abs=0.3)
    assert max(run.delays) < TIMEOUT


def test_nodes_that_agree_outvote_the_fusion_centers_clock():
    run = Watched(3)
    for feeder in run.feeders:
        feeder.skew = 3_600
    run.start_all().run_for(9)
    assert run.health() == ["ok"] * 3
    assert run.decisions[-1].reporters == (0, 1, 2)


@pytest.mark.parametrize("lasting", [True, False])
@pytest.mark.parametrize("budget", [3.0, 0.65], ids=["all transmit", "one sleeps"])
def test_a_node_that_answers_but_stands_still_delays_no_decision_past_the_timeout(budget, lasting):
    run = started(3, lasting=lasting, power_budget=budget)
    rank, sense = run.fusion.plan.transmitters[0], run.network._sense
    run.network._sense = lambda r, node: r == rank or sense(r, node)
    run.run_for(6)
    assert run.fusion.health(rank) == "silent"
    assert run.time_of(run.decisions[-1].stop) == pytest.approx(run.now, abs=0.3)
    run.network._sense = sense
    run.run_for(3)
    assert max(run.delays) <= TIMEOUT
    assert (run.health(), run.undecided(), run.said("it is silent")) == (
        ["ok"] * 3,
        0,
        [f"n{rank}"],
    )
    assert rank in run.decisions[-1].reporters


@pytest.mark.parametrize("budget", [3.0, 0.65], ids=["all transmit", "one sleeps"])
def test_a_lost_node_delays_no_decision_past_the_timeout(budget):
    run = started(3, power_budget=budget)
    run.network.remove(run.fusion.plan.transmitters[0])
    run.run_for(6)
    assert max(run.delays) <= TIMEOUT
    assert (run.undecided(), run.said("it is silent")) == (0, [])


def test_a_node_that_is_absent_at_the_start_is_named_and_joins_later():
    run = Watched(3)
    run.start_fusion()
    run.network.start_node(0)
    run.network.start_node(1)
    run.run_for(9)
    assert run.decisions[-1].reporters == (0, 1)
    assert run.said("has not been heard from") == ["n2"]
    run.network.start_node(2)
    run.run_for(8)
    assert run.decisions[-1].reporters == (0, 1, 2)
    assert max(run.delays[10:]) <= TIMEOUT


def test_a_node_that_never_settles_does_not_hold_up_the_start():
    def wire(sender, receiver, message):
        return [0.001] * (sender != 2 or not isinstance(message, Announcement))

    run = Watched(3, wire=wire).start_all().run_for(11)
    assert run.decisions[-1].reporters == (0, 1)


def test_neither_a_nodes_failure_nor_a_newcomers_other_windows_end_the_run():
    run = started(3)
    for _ in range(3):
        run.fusion.receive(1, encode(Failure("no price was found")), run.now)
    config = run.roles.nodes[2]
    run.network.remove(2)
    run.network.start_node(
        2, replace(config, settings=replace(config.settings, window_seconds=0.2))
    )
    run.run_for(12)
    assert (run.said("no price"), run.said("its windows last 0.2 s")) == (["n1"], ["n2"])
    assert (run.fusion.over, run.decisions[-1].reporters) == (False, (0, 1))


@pytest.mark.parametrize("budget", [1.4, 3.0, 6.0])
@pytest.mark.parametrize("order", [(FUSION, 3, 2, 1), (3, 1, 2, FUSION)])
def test_an_update_loses_no_window_and_keeps_the_budget_whoever_takes_it_first(order, budget):
    """Node 3 joins, node 0 is revoked but keeps running, and the budget of 3 may change."""
    run, roles = started(3), roles_of(live_scenario(4, power_budget=budget))
    run.feeders.append(Feeder(3))
    for rank in order:
        if rank == FUSION:
            run.fusion.reconfigure(replace(roles.fusion, revoked=frozenset({0})), run.now)
            taken = len(run.decisions)
        else:
            neighbours = {r: name for r, name in roles.nodes[rank].neighbours.items() if r}
            config = replace(roles.nodes[rank], nodes=3, neighbours=neighbours)
            if rank == 3:
                run.network.start_node(3, config)
            else:
                run.network.nodes[rank].reconfigure(config, run.now)
        run.run_for(3)
    run.run_for(3)

    def spent(decisions):
        return [math.fsum(d.plan.members[r].power for r in d.reporters) for d in decisions]

    assert max(spent(run.decisions[:taken])) <= 3.0
    assert max(spent(run.decisions[taken:])) <= budget
    assert not any(0 in d.reporters for d in run.decisions[taken + 1 :])
    assert (run.undecided(), run.decisions[-1].reporters) == (0, (1, 2, 3))
    assert max(run.delays) <= TIMEOUT
    assert (list(run.fusion.members), run.health()) == ([1, 2, 3], ["ok"] * 3)
    assert run.fusion.rejected["unauthorised"]
