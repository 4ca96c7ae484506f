"""All that the fusion center is told before it starts."""

from collections.abc import Collection
from dataclasses import dataclass

from sensemble.settings import Settings


@dataclass(frozen=True)
class FusionConfig:
    names: tuple[str, ...]  # by rank
    settings: Settings
    windows: int | None  # None: until every recording has ended
    revoked: frozenset[int] = frozenset()  # ranks that are no longer part of the network
    # How long to wait for a lost node that alone could report the next window. None is for ever.
    patience: float | None = None

    @property
    def ranks(self) -> list[int]:
        return [rank for rank in range(len(self.names)) if rank not in self.revoked]

    def named(self, ranks: Collection[int]) -> str:
        """These nodes, in a few words."""
        names = [self.names[rank] for rank in sorted(ranks)]
        more = f" and {len(names) - 3} more" * (len(names) > 3)
        return f"node{'s' * (len(names) > 1)} {', '.join(names[:3])}{more}"


@dataclass(frozen=True)
class Checkpoint:
    """How far an earlier life of this fusion center got."""

    decided: int = 0
    epoch: int = 0
    origin: float | None = None
    missed: int = 0  # windows that went undecided although a lost node may have held them
