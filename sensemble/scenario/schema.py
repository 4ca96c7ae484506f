"""The keys of a scenario file, each with its type and range."""

import difflib
from collections.abc import Hashable
from dataclasses import fields
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from sensemble import registry
from sensemble.scenario.node_keys import NodeKeys, NodeTable
from sensemble.scenario.values import (
    Address,
    Decibels,
    Name,
    Positive,
    Real,
    Seed,
    Table,
    Topology,
    Whole,
)
from sensemble.settings import (
    MAX_FRAME_WINDOWS,
    MAX_LINKS,
    MAX_NODES,
    MAX_WINDOW_SAMPLES,
    MAX_WINDOWS,
    Combining,
    DualAscent,
    Settings,
)


def _registered(role: registry.Role, name: Any) -> Any:
    if not (isinstance(name, str) and registry.is_known(role, name)):
        known = registry.names(role)
        close = difflib.get_close_matches(str(name).lower(), known, 1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"should be one of {', '.join(map(repr, known))}{hint}")
    return name


def _detector(value: Any) -> Any:
    if not callable(value):
        return _registered("detector", value)
    return value if isinstance(value, Hashable) else partial(value)


class LinksTable(Table):
    """`links` in its full form. A list is short for `pairs`; a string for `topology` or `file`."""

    pairs: Annotated[list[tuple[Name, Name]], Field(max_length=2 * MAX_LINKS)] | None = None
    topology: Topology | None = None
    file: str | None = None
    min_delivery: Annotated[Real, Field(ge=0, le=1)] | None = None
    positions: str | None = None
    radius: Positive | None = None
    seed: Seed | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None


class RandomTable(Table):
    nodes: Annotated[Whole, Field(ge=1, le=MAX_NODES)] | None = None
    snr_db: Decibels = -4.0
    amplitude: Annotated[Real, Field(ge=1e-4, le=1e4)] = 0.2
    seed: Seed = 0


class DualAscentTable(Table):
    initial_price: Positive = DualAscent.initial_price
    step: Positive = DualAscent.step
    tolerance: Positive = DualAscent.tolerance
    max_iterations: Annotated[Whole, Field(ge=2, le=10**7)] = DualAscent.max_iterations


class FusionTable(Table):
    address: Address | None = None


class ScenarioTable(Table):
    power_budget: Positive
    false_alarm: Annotated[Real, Field(ge=1e-12, lt=1)]
    window_samples: Annotated[Whole, Field(ge=1, le=MAX_WINDOW_SAMPLES)] | None = None
    window_seconds: Annotated[Real, Field(ge=1e-9, le=1e7)] | None = None
    scheme: Annotated[str, AfterValidator(partial(_registered, "scheme"))] = Settings.scheme
    solver: Annotated[str, AfterValidator(partial(_registered, "solver"))] = Settings.solver
    detector: Annotated[Any, AfterValidator(_detector)] = Settings.detector
    combining: Combining = Settings.combining
    half_range: Positive = Settings.half_range
    template: Annotated[list[Real], Field(min_length=1, max_length=100_000)] | None = None
    timeout: Annotated[Real, Field(ge=0.1, le=3_600)] = Settings.timeout
    backlog: Annotated[Whole, Field(ge=8, le=10**7)] = Settings.backlog
    fade_every: Annotated[Whole, Field(ge=1, le=MAX_WINDOWS)] | None = None
    merge_gap: Annotated[Whole, Field(ge=0, le=MAX_WINDOWS)] = Settings.merge_gap
    frame_windows: Annotated[Whole, Field(ge=1, le=MAX_FRAME_WINDOWS)] = Settings.frame_windows
    signal_share: Annotated[Real, Field(ge=0, le=1)] = Settings.signal_share
    spread_seconds: Annotated[Real, Field(ge=0, le=1e7)] = Settings.spread_seconds
    min_sensors: Annotated[Whole, Field(ge=1, le=MAX_NODES)] | None = None
    lasting: bool = Settings.lasting
    keep_days: Annotated[Real, Field(gt=0, le=1e5)] = Settings.keep_days
    windows: Annotated[Whole, Field(ge=0, le=MAX_WINDOWS)] | None = None
    seed: Seed = 0
    links: LinksTable = Field(default_factory=LinksTable)
    defaults: NodeKeys = Field(default_factory=NodeKeys)
    node: Annotated[list[NodeTable], Field(max_length=MAX_NODES)] = Field(default_factory=list)
    random: RandomTable | None = None
    dual_ascent: DualAscentTable | None = None
    fusion: FusionTable | None = None

    def settings(self) -> Settings:
        values = {each.name: getattr(self, each.name) for each in fields(Settings)}
        values["template"] = tuple(self.template) if self.template else None
        values["dual_ascent"] = DualAscent(**dict(self.dual_ascent or {}))
        return Settings(**values)
