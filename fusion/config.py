"""All that the fusion center is told before it starts."""

from dataclasses import dataclass

from sensemble.settings import Settings


@dataclass(frozen=True)
class FusionConfig:
    names: tuple[str, ...]  # by rank
    settings: Settings
    windows: int | None  # None: until every recording has ended


@dataclass(frozen=True)
class Progress:
    """How far an earlier life of this fusion center got."""

    decided: int = 0
    epoch: int = 0
    origin: float | None = None
