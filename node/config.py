"""All that a node is told before it starts."""

from dataclasses import dataclass, field, fields

from sensemble.settings import Sensor, Settings

# What a running node can take up. All else shapes its source, its statistics or its timers.
_CHANGEABLE = {
    *("power_budget", "solver", "dual_ascent", "combining", "merge_gap", "keep_days"),
    *("min_sensors", "spread_seconds"),
    *("gain", "channel_noise", "bit_error_rate", "position", "address"),
}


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

    def needing_restart(self, new: "NodeConfig") -> list[str]:
        """The keys in which `new` differs, and that a running node cannot take up."""
        changed = [key for key in ("rank", "seed") if getattr(self, key) != getattr(new, key)]
        for mine, other in ((self.sensor, new.sensor), (self.settings, new.settings)):
            keys = (key.name for key in fields(mine) if key.name not in _CHANGEABLE)
            changed += [key for key in keys if getattr(mine, key) != getattr(other, key)]
        return changed
