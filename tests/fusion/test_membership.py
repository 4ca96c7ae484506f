from sensemble.fusion.health import Skew
from sensemble.fusion.membership import Member
from sensemble.protocol.messages import NEVER, LinkProof, Status


def status(**fields):
    idle = Status(LinkProof(1, 1, 1), None, 0, 0, (), NEVER, None, None, 0, (), 0, (), 0, False)
    return idle._replace(**fields)


def warnings(readings, apart=0.5):
    skew = Skew()
    return [skew.read(seconds, 0.1, 1.0, apart * n) for n, seconds in enumerate(readings)]


def test_a_clock_that_is_off_is_warned_of_once():
    said = warnings([3.0] * 10)
    assert [len(texts) for texts in said] == [0, 0, 0, 0, 0, 0, 0, 1, 0, 0]
    assert "3.00 s ahead of" in said[7][0]


def test_late_messages_are_not_taken_for_a_slow_clock():
    assert not any(warnings([-2, -1.5, -1, -0.01] * 3))
    assert not any(warnings([-9, -8, -7, -6, -5, -4, -3, -2, -1, 0], apart=0.001))


def test_a_notice_that_is_sent_again_is_shown_once():
    member = Member(contact=None)
    assert member.hear(status(notices=("a",))) == ("a",)
    assert member.hear(status(notices=("a", "b"))) == ("b",)
    assert list(member.notice_texts) == ["a", "b"]
