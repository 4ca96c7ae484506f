"""The requests that a node's state machine makes of its source, and their answers."""

from dataclasses import dataclass

from sensemble.node.config import NodeConfig
from sensemble.node.sensing.simulated import SimulatedSource
from sensemble.node.sensing.source import (
    Calibration,
    Condition,
    Relearning,
    Source,
    StatisticBlock,
    Warn,
)
from sensemble.recording import Reading


@dataclass(frozen=True)
class Open:
    pass


@dataclass(frozen=True)
class Calibrate:
    origin: float | None


@dataclass(frozen=True)
class Read:
    first: int
    relearn: bool = False  # a live source should first drop its law, and calibrate again


@dataclass(frozen=True)
class Opened:
    start: float | None
    reading: Reading | None = None


@dataclass(frozen=True)
class Exhausted:
    pass


Request = Open | Calibrate | Read
Answer = Opened | Calibration | Condition | StatisticBlock | Exhausted


def source_for(config: NodeConfig, warn: Warn) -> Source:
    recording = config.sensor.recording
    if recording is None:
        return SimulatedSource(config.sensor, config.settings, config.seed)
    # Imported here so that a simulated node does not carry the readers and filters.
    if recording.live:
        from sensemble.node.sensing.live import LiveSource

        return LiveSource(
            config.sensor, config.settings, warn, config.patience, witnessed=config.nodes > 1
        )
    from sensemble.node.sensing.recorded import RecordedSource

    return RecordedSource(config.sensor, config.settings, warn)


def perform(source: Source, request: Request) -> Answer:
    match request:
        case Open():
            return Opened(source.open(), getattr(source, "reading", None))
        case Calibrate(origin):
            return source.calibrate(origin)
        case Read(first, relearn):
            if relearn and isinstance(source, Relearning):
                source.relearn()
            return source.read(first) or Exhausted()
