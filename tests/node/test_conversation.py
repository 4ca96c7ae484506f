"""No well-formed gossip may crash a node, or leave it waiting for good."""

import random

import numpy as np
import pytest

from sensemble.node.conversation import Inconsistent
from sensemble.protocol.codec import Refused, decode, encode
from sensemble.protocol.messages import Announcement
from tests.support.conversations import Talk, forging, set_to
from tests.support.network import drawn

ODD = [0, -1, 1, 2, 3, 0.5, 1_999, -1e18, 1e18, 1e-320, 1e300, -1.7e308, 1.7e308]
METHODS = [
    *((s, scheme) for s in ("consensus", "search", "flood") for scheme in ("fitted", "paper")),
    ("equal", "fitted"),
]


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
