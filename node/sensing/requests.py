"""The requests that a node's state machine makes of its source, and their answers."""

from dataclasses import dataclass

from sensemble.node.config import NodeConfig
from sensemble.node.sensing.simulated import SimulatedSource
from sensemble.node.sensing.source import Calibration, Source, StatisticBlock, Warn


@dataclass(frozen=True)
class Open:
    pass


@dataclass(frozen=True)
class Calibrate:
    origin: float | None


@dataclass(frozen=True)
class Read:
    first: int


@dataclass(frozen=True)
class Opened:
    start: float | None


@dataclass(frozen=True)
class Exhausted:
    pass


Request = Open | Calibrate | Read
Answer = Opened | Calibration | StatisticBlock | Exhausted


def source_for(config: NodeConfig, warn: Warn) -> Source:
    recording = config.sensor.recording
    if recording is None:
        return SimulatedSource(config.sensor, config.settings, config.seed)
    # Imported here so that a simulated node does not carry the readers and filters.
    if recording.live:
        from sensemble.node.sensing.live import LiveSource

        return LiveSource(config.sensor, config.settings, warn)
    from sensemble.node.sensing.recorded import RecordedSource

    return RecordedSource(config.sensor, config.settings, warn)


def perform(source: Source, request: Request) -> Answer:
    match request:
        case Open():
            return Opened(source.open())
        case Calibrate(origin):
            return source.calibrate(origin)
        case Read(first):
            return source.read(first) or Exhausted()
