from types import SimpleNamespace

from sensemble.fusion.membership import Member
from sensemble.fusion.notices import clock_notices, fresh_notices


def live_member():
    return Member(contact=None, announcement=SimpleNamespace(window_seconds=0.1))


def test_a_clock_that_is_off_is_warned_of_once():
    member = live_member()
    said = [clock_notices(member, SimpleNamespace(wall_time=t + 3.0), t) for t in range(10)]
    assert [len(notices) for notices in said] == [0, 0, 0, 1, 0, 0, 0, 0, 0, 0]
    assert "3.00 s ahead of" in said[3][0]


def test_late_messages_are_not_taken_for_a_slow_clock():
    member, delays = live_member(), [2, 1.5, 1, 0.01] * 3
    assert not any(clock_notices(member, SimpleNamespace(wall_time=9 - d), 9) for d in delays)


def test_a_notice_that_is_sent_again_is_shown_once():
    member = live_member()
    assert fresh_notices(member, SimpleNamespace(notices=("a",), notices_before=0)) == ["a"]
    assert fresh_notices(member, SimpleNamespace(notices=("a", "b"), notices_before=0)) == ["b"]
