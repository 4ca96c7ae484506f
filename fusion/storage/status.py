"""status.json: how the network is doing now. It imports little, as health checks read it often."""

from dataclasses import field
from typing import Literal

from sensemble.results import Amount, Count, Event, NodeState, Real, Record

Phase = Literal["starting", "running", "complete", "stopped"]


class NodeStatus(Record):
    name: str
    health: str  # ok, calibrating, silent, loud, deaf, clock or lost
    state: NodeState
    bits: Amount  # for each window
    power: Amount
    position: tuple[Real, Real] | None


class NetworkStatus(Record):
    format: int
    updated_unix: Real
    healthy: bool
    problems: list[str]  # why it is not healthy
    phase: Phase
    decided: Count  # windows, with the undecided ones among them
    undecided: Count
    alarms: Count
    events: Count
    epoch: Count
    lag_seconds: Amount
    nodes: list[NodeStatus]


class Recent(Record):
    """The latest windows, `width` to a column. None marks a column with no report."""

    first: Count
    width: Count
    statistics: list[Real | None]  # the greatest in each column
    thresholds: list[Real | None]


class Snapshot(Record):
    """All that the live page shows."""

    status: NetworkStatus
    scenario: str = ""
    simulated: bool = False
    window_seconds: Amount = 1.0
    origin_unix: Real | None = None
    links: list[tuple[Count, Count]] = field(default_factory=list)  # by place in `status.nodes`
    recent: Recent | None = None
    events: list[Event] = field(default_factory=list)  # the latest
    ongoing: bool = False  # the last of them has not ended
    warnings: list[str] = field(default_factory=list)
