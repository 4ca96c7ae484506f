"""No well-formed message from a peer crashes a node or the fusion center.

A message drawn at random is refused at the first check. So these are a real run's own messages,
with a few values changed, which get as deep as the real ones. SENSEMBLE_SCHEDULES sets how many
runs there are.
"""

import random
from contextlib import suppress
from dataclasses import replace

import pytest

from sensemble.errors import InputError
from sensemble.protocol.codec import Refused, decode, encode, pack_values, unpack_values
from sensemble.protocol.messages import (
    NEVER,
    Announcement,
    Failure,
    FusionHeartbeat,
    Gossip,
    Grant,
    MeasuredLaw,
    NeighbourHeartbeat,
    NoiseFit,
    Report,
    Status,
)
from tests.launcher.test_fault_schedules import NETWORKS_AT_ONCE, SCHEDULES, network

KINDS = [
    NeighbourHeartbeat,
    Gossip,
    Gossip,
    Announcement,
    Announcement,
    Status,
    Status,
    FusionHeartbeat,
    Grant,
    Report,
]
COUNTS = [0, 1, 2, 7, 1_999, 32_768, 10**9, NEVER - 1, NEVER]
REALS = [0.0, 5e-324, 1e-300, 1e-149, 1e-30, 0.49, 1.0, 99.0, 1e30, 1e49, 1e149, 1e308]
# What a field that is None or empty may hold instead.
FILLINGS = [
    *(1, NEVER, 0.0, 1e308, -1e308, b"\xff", (1.0,), (1.0, 1.0, 1.0), (1,), ((0, NEVER),)),
    *(((5, 2),), ("\x1b[2J",), MeasuredLaw(0, (0.5,), (0.5,)), NoiseFit(0.0, 0.0, True, 0, 0, 1)),
]


def altered(value, rng):
    match value:
        case bool():
            return not value
        case int():
            return rng.choice([*COUNTS, min(value + 1, NEVER), max(value - 1, 0)])
        case float():
            return rng.choice([*REALS, value * 1.5, value / 2]) * rng.choice([1, 1, 1, -1])
        case str():
            return rng.choice(["", "ok", "calibrating", "silent", "deaf"])
        case bytes():
            return rng.choice([None, b"", value[1:], value + b"\0", rng.randbytes(len(value))])
        case Gossip() if rng.random() < 0.8:
            values = altered(unpack_values(value.values) or (0.0,), rng)
            return value._replace(values=pack_values(values or ()))
        case tuple() if value and (hasattr(value, "_make") or rng.random() < 0.8):
            at = rng.randrange(len(value))
            parts = (*value[:at], altered(value[at], rng), *value[at + 1 :])
            return value._make(parts) if hasattr(value, "_make") else parts
        case tuple() if value:
            return rng.choice([None, (), value[1:], value[::-1], value * 2])
    return rng.choice(FILLINGS)


def well_formed_variant(message, rng):
    if isinstance(message, Status) and rng.random() < 0.02:
        return encode(Failure(rng.choice(["", "no"])))
    for _ in range(rng.choice([1, 1, 2, 5])):
        with suppress(Refused):
            message = decode(encode(altered(message, rng)))
    return encode(message)


@pytest.mark.parametrize("seed", range(SCHEDULES // 2))
def test_no_well_formed_message_crashes_its_receiver(seed):
    def wire(sender, receiver, message):
        machine = run.network._machines.get(receiver)
        if machine and isinstance(message, kind) and left and rng.random() < share:
            left.pop()
            machine.receive(sender, well_formed_variant(message, rng), run.network.now)
            run.network.wake(receiver)
        return [0.001]

    rng, net = random.Random(seed), network(seed % NETWORKS_AT_ONCE)
    kind, share, left = rng.choice(KINDS), rng.choice([0.1, 0.5, 1.0]), [None] * 12
    if net.kind == "live" and rng.random() < 0.5:
        settings = replace(net.scenario.settings, lasting=True)
        net = replace(net, scenario=replace(net.scenario, settings=settings))
    run = net.paced(wire=wire).start_all()
    try:
        run.run_for(2)
        run.network.remove(0)
        run.network.start_node(0)
        run.run_for(3)
        if run.fusion.plan and not run.fusion.failure:
            run.recorder.finish(run.fusion)
    except InputError as error:
        refusal = str(error)
    else:
        refusal = None
    # That is how a run ends whose nodes' windows differ in length, which is the user's to mend.
    assert refusal is None or "use window_seconds" in refusal
