from types import SimpleNamespace

from sensemble.fusion.membership import Member
from sensemble.protocol.messages import Pulse


def live_member():
    return Member(contact=None, announcement=SimpleNamespace(window_seconds=0.1))


def status(wall_time=None, notices=()):
    return SimpleNamespace(
        pulse=Pulse(1, 1, 1), wall_time=wall_time, notices=notices, notices_before=0
    )


def test_a_clock_that_is_off_is_warned_of_once():
    member = live_member()
    said = [member.hear(status(t + 3.0), t) for t in range(10)]
    assert [len(notices) for notices in said] == [0, 0, 0, 1, 0, 0, 0, 0, 0, 0]
    assert "3.00 s ahead of" in said[3][0]


def test_late_messages_are_not_taken_for_a_slow_clock():
    member, delays = live_member(), [2, 1.5, 1, 0.01] * 3
    assert not any(member.hear(status(9 - delay), 9) for delay in delays)


def test_a_notice_that_is_sent_again_is_shown_once():
    member = live_member()
    assert member.hear(status(notices=("a",)), 0) == ["a"]
    assert member.hear(status(notices=("a", "b")), 0) == ["b"]
    assert list(member.notice_texts) == ["a", "b"]
