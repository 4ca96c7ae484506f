"""No well-formed gossip may crash a node, or leave it waiting for good."""

import random

import numpy as np
import pytest

from sensemble.errors import RunError
from sensemble.node.conversation import Inconsistent
from sensemble.node.solvers import consensus, search
from sensemble.node.solvers.averaging import Averager
from sensemble.protocol.codec import Refused, decode, encode
from sensemble.protocol.messages import Announcement, Gossip
from tests.support.conversations import Talk
from tests.support.network import drawn

ODD = [0, -1, 1, 2, 3, 0.5, 1_999, -1e18, 1e18, 1e-320, 1e300, -1.7e308, 1.7e308]
METHODS = [
    *((s, scheme) for s in ("consensus", "search", "flood") for scheme in ("fitted", "paper")),
    ("equal", "fitted"),
]


def forging(when, forge):
    """Change the first message for which `when` holds."""
    done = []

    def tamper(sender, receiver, message):
        values = np.frombuffer(message.values).copy()
        if done or not when(sender, message.sequence, values):
            return message
        done.append(True)
        return message._replace(values=np.array(forge(values), float).tobytes())

    return tamper


def set_to(place, value):
    def forge(values):
        values[place] = value
        return values

    return forge


def mangled(values, rng):
    if not len(values) or rng.random() < 0.15:
        return np.resize(np.append(values, 1), rng.choice([0, 3, 9, 2 * len(values)]))
    place = rng.choice(
        [rng.randrange(len(values)), rng.randrange(-4, 9) % len(values), slice(None)]
    )
    return set_to(place, rng.choice(ODD))(values)


def assert_recovers(scenario, tamper):
    """Each node ends with an announcement that the wire takes, or one starts a new epoch."""
    talk = Talk(scenario, tamper=tamper)
    try:
        talk.run()
        settled = talk.run(now=1e4)
    except (Inconsistent, Refused):
        return
    for each in settled:
        assert each.power <= scenario.settings.power_budget * (1 + 1e-9)
        rest = (), None, 1.0, 1.0, False, each.power, 0, None, (), 1.0, None, None
        decode(encode(Announcement(1, each.agreement, 0.0, each.trace, *rest)))


@pytest.mark.parametrize(("solver", "scheme"), METHODS)
def test_no_single_forged_message_crashes_or_hangs_a_group(solver, scheme):
    scenario = drawn(4, solver=solver, scheme=scheme, links="line", power_budget=2.0)
    rng = random.Random(0)
    honest = Talk(scenario)
    honest.run()
    count = len(honest.heard[1][2])
    for _ in range(25):
        chosen = rng.randrange(4), rng.randrange(rng.choice([min(count, 9), count]))
        when = lambda sender, sequence, _, chosen=chosen: (sender, sequence) == chosen  # noqa: E731
        assert_recovers(scenario, forging(when, lambda values: mangled(values, rng)))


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
        ("consensus", "paper", at(1, 1), set_to(6, -1), "error"),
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
    with pytest.raises(Refused, match="malformed"):
        Talk(drawn(2)).nodes[0].accept(1, Gossip(2, 1, 0, 4, b""))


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


@pytest.mark.parametrize(
    ("scheme", "answer"),
    [
        ("paper", [*[0] * 63, 9, *[0] * 63, 1]),
        ("fitted", [9, *[0] * 63, 99, *[0] * 63, *[1] * 64, *[-2] * 64]),
    ],
)
def test_a_search_that_is_led_on_and_on_ends(scheme, answer, monkeypatch):
    monkeypatch.setattr(search, "_MOST_PASSES", 4)
    tamper = always(len(answer), set_to(slice(None), answer))
    talk = Talk(drawn(2, scheme=scheme, power_budget=2.0), tamper=tamper)
    with pytest.raises(Inconsistent, match="does not close"):
        talk.run()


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
