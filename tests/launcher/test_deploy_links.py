"""Telling a lossy link from one that is cut."""

import struct
import sys

import pytest

from sensemble.protocol.transport.monitor import LossGauge

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux gives these counts")


class Connection:
    """Answers with a struct tcp_info."""

    def __init__(self, sent, repeated=0, needless=0, in_flight=0):
        self.info = bytearray(232)
        for offset, value in ((24, in_flight), (100, repeated), (156, sent), (216, needless)):
            struct.pack_into("=I", self.info, offset, value)

    def getsockopt(self, level, option, size):
        return bytes(self.info[:size])


@pytest.mark.parametrize(
    ("connection", "lossy"),
    [
        (Connection(sent=20, repeated=4), True),
        (Connection(sent=20, repeated=4, in_flight=1), False),
        (Connection(sent=20, repeated=4, needless=4), False),
        (Connection(sent=2_000, repeated=4), False),
    ],
    ids=["repaired", "cut", "only late", "rare"],
)
def test_only_frequent_losses_that_were_repaired_count(connection, lossy):
    gauge = LossGauge()
    gauge.read(connection, now=100.0)
    assert gauge.lossy == lossy


def test_losses_outlast_a_reconnection_and_fade_with_time():
    gauge = LossGauge()
    gauge.read(Connection(sent=50, repeated=10), now=100.0)
    gauge.reconnected()
    gauge.read(Connection(sent=5), now=105.0)
    assert gauge.lossy
    gauge.read(Connection(sent=125), now=165.0)
    assert not gauge.lossy
