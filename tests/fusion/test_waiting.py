"""A run is complete only if it has decided every window that anyone could report."""

import pytest

from sensemble.fusion.states import State
from sensemble.protocol.codec import encode
from sensemble.protocol.machine import Note
from sensemble.protocol.messages import FUSION, Grant, Report
from tests.support.network import Paced, drawn
from tests.support.scripted import WINDOW_SECONDS, script, with_recordings


def sensors(*stretches, live=False, folder=None, patience=None, wire=None, budget=4.0, **settings):
    """A node for each (end, gaps), on equal channels where one bit costs 0.3."""
    alike = {"gain": 1.0, "noise_variance": 1.0}
    own = [{"name": f"n{rank}", **alike} for rank in range(len(stretches))]
    scenario = drawn(len(stretches), snr_db=0.0, power_budget=budget, links="line", node=own)
    scripts = [script(s, *rest, live) for s, rest in zip(scenario.sensors, stretches, strict=True)]
    scenario, pace = with_recordings(scenario, live, **settings), None if live else WINDOW_SECONDS
    return Paced(scenario, None, folder, pace, 2.5, wire, scripts, patience).start_all()


def undecided(run):
    return [w for d in run.decisions if not d.reporters for w in range(d.first, d.stop)]


def warnings(run):
    return [note.text for note in run.updates if isinstance(note, Note) and note.warning]


def outcome(run):
    summary = run.finish()
    return summary["complete"], summary["measured"]["windows"], summary["measured"]["undecided"]


SHORT, LONG = (20, []), (100, [])


@pytest.mark.parametrize("live", [False, True])
def test_the_run_waits_for_the_long_node_while_it_is_frozen(live):
    run = sensors(SHORT, LONG, live=live)
    run.run_for(7)
    run.network.freeze(1)
    run.run_for(6)
    assert run.fusion.state is State.WAITING
    assert "waiting for node n1: no other node can report window" in warnings(run)[-1]
    run.network.thaw(1)
    assert outcome(run) == (True, 100 - 2 * live, 0)


def test_a_restarted_fusion_center_waits_for_a_node_that_it_has_not_heard(tmp_path):
    run = sensors(SHORT, LONG, folder=tmp_path)
    run.run_for(7)
    run.kill_fusion()
    run.network.freeze(1)
    run.start_fusion()
    run.run_for(60)
    run.network.thaw(1)
    assert outcome(run) == (True, 100, 0)


def test_a_long_node_that_never_returns_ends_the_run_as_incomplete():
    run = sensors(SHORT, LONG, patience=30.0)
    run.run_for(7.1)
    run.network.remove(1)
    assert outcome(run) == (False, 28, 0)
    assert run.network.now == pytest.approx(7 + 2 + 30, abs=1)
    assert "gave up waiting for node n1, which may have more" in warnings(run)[-1]
    assert not run.network.nodes


def test_a_node_that_is_known_to_be_gone_is_not_waited_for():
    run = sensors(SHORT, LONG)
    run.run_for(7.1)
    run.network.remove(1)
    run.fusion.give_up_on(1)
    assert not run.finish(within=4)["complete"]


def test_losing_a_node_that_others_cover_leaves_the_run_complete():
    run = sensors((60, []), LONG)
    run.run_for(2)
    run.network.remove(0)
    assert outcome(run) == (True, 100, 0)


def test_windows_in_the_middle_wait_for_the_one_node_that_has_them():
    run = sensors((100, [(20, 60)]), LONG)
    run.run_for(6)
    run.network.freeze(1)
    run.run_for(20)
    run.network.thaw(1)
    assert outcome(run) == (True, 100, 0)


def test_a_run_that_passed_over_a_lost_nodes_windows_stays_incomplete_after_a_restart(tmp_path):
    run = sensors((200, [(20, 60)]), (200, []), folder=tmp_path, patience=5.0)
    run.run_for(6.1)
    run.network.remove(1)
    run.run_for(12)
    run.kill_fusion()
    run.start_fusion()
    run.network.start_node(1)
    assert outcome(run) == (False, 200, 36)
    assert "36 windows went undecided" in run.fusion.shortfall


def test_a_gap_that_the_lost_node_shares_is_not_waited_at():
    run = sensors((100, [(20, 60)]), (100, [(20, 60)]))
    run.run_for(1)
    run.network.remove(1)
    assert outcome(run) == (True, 100, 40)


def test_a_sleeper_reports_what_a_lost_transmitter_was_granted():
    run = sensors(LONG, LONG, LONG, budget=0.5)
    run.run_for(5)
    (only,) = run.fusion.plan.transmitters
    run.network.freeze(only)
    run.run_for(5)
    run.network.thaw(only)
    assert outcome(run) == (True, 100, 0)


@pytest.mark.parametrize("live", [False, True])
def test_a_sleeper_wakes_for_a_short_gap_that_would_leave_a_window_undecided(live):
    run = sensors((60, [(20, 21)]), (60, [(40, 43)]), budget=0.35, live=live)
    assert outcome(run) == (True, 60 - 2 * live, 0)


@pytest.mark.parametrize("live", [False, True])
def test_a_sleeper_wakes_for_such_a_gap_inside_a_coded_frame(live):
    coded = {"scheme": "coded", "frame_windows": 16}
    run = sensors((60, [(20, 21)]), (60, [(40, 43)]), budget=0.15, live=live, **coded)
    assert outcome(run) == (True, 60 - 2 * live, 0)
    assert all(len(each.plan.transmitters) == 1 for each in run.decisions)


def test_a_sleeper_goes_on_to_the_end_of_a_gap_after_a_restart(tmp_path):
    run = sensors((100, [(20, 60)]), (100, [(60, 100)]), budget=0.35, folder=tmp_path)
    run.run_for(13.6)
    run.kill_fusion()
    run.start_fusion()
    assert outcome(run) == (True, 100, 0)


@pytest.mark.parametrize(("fault", "complete"), [("frozen", False), ("restarted", True)])
def test_a_live_network_does_not_keep_later_windows_waiting(fault, complete):
    """Only a node that kept running can have held the windows that went undecided."""
    run = sensors((100, [(20, 30)]), LONG, live=True)
    run.run_for(4)
    run.network.freeze(1)
    run.run_for(6)
    assert run.decisions[-1].stop >= 37
    if fault == "frozen":
        run.network.thaw(1)
    else:
        run.network.remove(1)
        run.network.start_node(1)
    assert outcome(run) == (complete, 98, 10)


def test_a_node_that_withholds_what_it_has_is_asked_again_only_now_and_then():
    def wire(sender, receiver, message):
        grants.extend([message] * isinstance(message, Grant))
        if isinstance(message, Report) and message.payload:
            run.network.fusion[0].receive(sender, encode(message._replace(payload=None)), now())
            run.network.wake(FUSION)
            return []
        return [0.001]

    def now():
        return run.network.now

    grants = []
    run = sensors(SHORT, patience=5.0, wire=wire)
    assert outcome(run) == (False, 20, 20)
    assert len(grants) < 100
