"""All that a node is told before it starts."""

from dataclasses import dataclass, field

from sensemble.settings import Sensor, Settings


@dataclass(frozen=True)
class NodeConfig:
    rank: int
    nodes: int  # M
    sensor: Sensor
    neighbours: dict[int, str]  # names by rank
    settings: Settings
    seed: int
    pace: float | None = None  # real seconds per window
    # How long to wait at the start for a neighbour that has never answered. None is for ever.
    patience: float | None = None
    secret: str = field(default="", repr=False, compare=False)  # seeds its masks; its own key
