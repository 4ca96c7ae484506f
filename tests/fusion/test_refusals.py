"""Each message that the fusion center must refuse, and the name that it is counted under."""

import pytest

from sensemble.protocol.codec import encode
from sensemble.protocol.messages import FUSION, Grant, MeasuredLaw, NeighbourHeartbeat, Report
from tests.support.network import Paced, drawn


@pytest.fixture
def run():
    """A network whose reports are all held back, with the latest message of each kind."""

    def wire(sender, receiver, message):
        run.latest[type(message), sender if receiver == FUSION else receiver] = message
        if isinstance(message, Report):
            run.reports.setdefault(sender, message)
        return [0.001] * (not isinstance(message, Report))

    run = Paced(drawn(2, power_budget=200.0), 40, wire=wire)
    run.latest, run.reports = {}, {}
    run.start_all().run_for(0.3)
    return run


def reason(run, message, sender=0):
    refusal = run.fusion.receive(sender, encode(message), run.network.now)
    return refusal and refusal.reason


def next_announcement(run):
    now = run.fusion.members[0].announcement
    epoch = now.agreement.id.epoch._replace(number=9)
    return now._replace(agreement=now.agreement._replace(id=now.agreement.id._replace(epoch=epoch)))


@pytest.mark.parametrize(
    "change",
    [
        lambda a: {"bits": a.bits - 1},
        lambda a: {"edges": a.edges[::-1]},
        lambda a: {"law": None},
        lambda a: {"law": (1e-200, 10.0, 1.0)},
        lambda a: {"window_seconds": 1e200},
        lambda a: {"gain": 1e60},
        lambda a: {"power": a.power / 100},
        lambda a: {"measured": MeasuredLaw(9, (0.5,), (0.5,) * len(a.edges))},
        lambda a: {"measured": MeasuredLaw(9, (0.5,) * len(a.edges), (0.5,))},
    ],
)
def test_an_announcement_whose_parts_do_not_fit_is_malformed(run, change):
    sound = next_announcement(run)
    assert sound.bits > 1
    assert reason(run, sound._replace(**change(sound))) == "malformed"
    assert reason(run, sound) is None


def test_an_announcement_of_another_life_or_an_earlier_epoch_is_stale(run):
    earlier, later = run.fusion.members[0].announcement, next_announcement(run)
    assert reason(run, later._replace(incarnation=77)) == "stale"
    assert [reason(run, each) for each in (later, later, earlier)] == [None, "duplicate", "stale"]


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"incarnation": 77}, "stale"),
        ({"grant": 7_777}, "stale"),
        ({"first": 1}, "stale"),
        ({"windows": 999, "payload": None}, "malformed"),
        ({"overflowed": 2}, "malformed"),
        ({"payload": bytes(9)}, "malformed"),
    ],
)
def test_a_report_that_does_not_answer_its_grant_is_refused(run, change, why):
    report = run.reports[0]
    assert reason(run, report._replace(**change)) == why
    assert [reason(run, report), reason(run, report)] == [None, "duplicate"]


def test_messages_for_others_and_from_strangers_are_refused(run):
    assert {reason(run, run.latest[kind, 0]) for kind in (NeighbourHeartbeat, Grant)} == {
        "misdirected"
    }
    assert reason(run, run.reports[0], sender=5) == "unauthorised"
