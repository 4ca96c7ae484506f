import pytest

from sensemble.protocol.codec import Refused
from sensemble.protocol.liveness import Liveness
from sensemble.protocol.messages import LinkProof


@pytest.fixture
def link():
    """This end is incarnation 5, and has just heard from incarnation 7 of peer 1."""
    liveness = Liveness(5, [1], timeout=2.0, now=0.0)
    assert liveness.hear(1, LinkProof(7, 1, heard=5), 0.0).gained
    return liveness


def test_a_silent_peer_is_lost_at_the_timeout(link):
    assert [link.expire(now) for now in (0.5, 1.0, 1.5, 2.0, 2.5)] == [[], [], [], [1], []]


def test_time_spent_frozen_is_not_held_against_the_peer(link):
    assert link.expire(60.0) == []


def test_a_peer_that_cannot_hear_this_end_is_lost(link):
    assert link.hear(1, LinkProof(7, 2, heard=0), 0.5).lost


def test_a_restart_is_a_loss_even_with_no_silence(link):
    change = link.hear(1, LinkProof(8, 1, heard=5), 0.1)
    assert (change.lost, change.gained) == (True, True)


def test_an_earlier_incarnation_is_believed_only_after_silence(link):
    with pytest.raises(Refused, match="stale"):
        link.hear(1, LinkProof(6, 9, heard=5), 0.1)
    for now in (0.5, 1.0, 1.5, 2.0):
        link.expire(now)
    assert link.hear(1, LinkProof(6, 10, heard=5), 2.1).gained


def test_a_large_network_beats_more_slowly_only_where_its_timeout_allows():
    def interval(timeout, nodes):
        return Liveness(1, [], timeout, 0.0, nodes).interval

    assert [interval(2.0, 500), interval(31.0, 10), interval(31.0, 500)] == [0.5, 0.5, 4.0]
