import math
import tracemalloc

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sensemble.protocol.codec import (
    MAX_MESSAGE_BYTES,
    VERSION,
    Refused,
    decode,
    encode,
    pack_values,
)
from sensemble.protocol.messages import (
    NEVER,
    AllocationId,
    Epoch,
    Gossip,
    Grant,
    LinkProof,
    NeighbourHeartbeat,
    Report,
)
from tests.support.network import drawn, simulate

counts = st.integers(0, NEVER)
lengths = st.integers(1, 32_768)
epochs = st.builds(Epoch, counts, counts)
vectors = st.lists(st.floats(allow_nan=False, allow_infinity=False)).map(pack_values)
allocations = st.builds(AllocationId, epochs, st.integers(0, 1_999), counts)
messages = st.one_of(
    st.builds(NeighbourHeartbeat, st.builds(LinkProof, counts, counts, counts), epochs, counts),
    st.builds(Gossip, counts, counts, counts, counts, vectors),
    st.builds(Grant, counts, counts, allocations, st.floats(-100, 100), counts, lengths),
    st.builds(Report, counts, counts, counts, lengths, st.none() | st.binary(), counts),
)
anything = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats()
    | st.binary()
    | st.text(),
    lambda inner: st.lists(inner, max_size=6) | st.dictionaries(st.text(), inner, max_size=2),
)


@pytest.fixture(scope="module")
def traffic():
    """One real message of each kind that a run sends."""
    seen = {}
    simulate(
        drawn(3), 100, wire=lambda _, __, message: seen.update({type(message): message}) or [0]
    )
    return list(seen.values())


def refusal(data):
    with pytest.raises(Refused) as error:
        decode(data)
    return error.value.reason


def survives(data):
    """Any bytes are refused, or are a message that is valid in its own right."""
    try:
        message = decode(data)
    except Refused:
        return True
    return decode(encode(message)) == message


@given(messages)
def test_a_message_comes_back_as_it_was_sent(message):
    decoded = decode(encode(message))
    assert (type(decoded), decoded) == (type(message), message)


@given(st.integers(0, 9), st.binary() | anything.map(msgpack.packb))
def test_arbitrary_content_never_crashes_the_decoder(kind, body):
    assert survives(bytes([VERSION, kind]) + body)


@given(st.data())
def test_a_damaged_real_message_never_crashes_the_decoder(traffic, data):
    damaged = bytearray(encode(data.draw(st.sampled_from(traffic))))
    damaged[data.draw(st.integers(0, len(damaged) - 1))] = data.draw(st.integers(0, 255))
    assert survives(bytes(damaged))


def test_every_truncation_of_a_real_message_is_refused(traffic):
    assert len(traffic) == 7
    for data in map(encode, traffic):
        assert {refusal(data[:length]) for length in range(len(data))} == {"malformed"}


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_values_that_are_not_finite_are_refused(value):
    assert refusal(encode(Gossip(1, 1, 0, 0, pack_values([1.0, value])))) == "non-finite"
    assert refusal(encode(Grant(1, 1, AllocationId(Epoch(1, 0), 0, 1), value, 0, 8))) == "malformed"


def test_size_and_version_have_reasons_of_their_own():
    assert refusal(encode(Report(1, 1, 0, 8, bytes(MAX_MESSAGE_BYTES)))) == "oversized"
    assert refusal(bytes([VERSION + 1, 0, 0x90])) == "version"


def test_nested_array_headers_allocate_little():
    tracemalloc.start()
    reason = refusal(bytes([VERSION, 0]) + b"\xdc\x07\xd0" * 20_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert reason == "malformed"
    assert peak < 20 * 2**20
