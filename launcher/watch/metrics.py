"""A network's status as Prometheus metrics."""

from collections.abc import Callable, Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sensemble.fusion.storage.status import NetworkStatus

_HEALTHS = ("ok", "calibrating", "silent", "loud", "deaf", "clock", "lost")


class StatusCollector(Collector):
    def __init__(self, status: Callable[[], NetworkStatus | None]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        healthy = int(bool(status and status.healthy))
        yield GaugeMetricFamily("sensemble_healthy", "1 if /healthz answers 200", healthy)
        if status is None:
            return
        for name, meaning, count in (
            ("decided_windows", "Windows dealt with, undecided ones included", status.decided),
            ("undecided_windows", "Windows that no sensor reported", status.undecided),
            ("alarms", "Windows above the threshold", status.alarms),
            ("events", "Events that have ended", status.events),
        ):
            yield CounterMetricFamily(f"sensemble_{name}", meaning, count)
        for name, meaning, value in (
            ("lag_seconds", "How far decisions are behind the sensors", status.lag_seconds),
            ("epoch", "The number of the present allocation", status.epoch),
            ("updated_timestamp_seconds", "When this status was made", status.updated_unix),
        ):
            yield GaugeMetricFamily(f"sensemble_{name}", meaning, value)
        health = _by_node("health", "1 for the health that the node has", "health")
        bits = _by_node("bits", "Bits sent for each window")
        power = _by_node("power", "The node's part of the power budget")
        for node in status.nodes:
            for kind in _HEALTHS:
                health.add_metric([node.name, kind], int(node.health == kind))
            bits.add_metric([node.name], node.bits)
            power.add_metric([node.name], node.power)
        yield from (health, bits, power)


def _by_node(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"sensemble_node_{name}", meaning, labels=["node", *labels])
