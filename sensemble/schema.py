"""The keys of a scenario file, each with its type and range."""

import unicodedata
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from sensemble.address import split_address
from sensemble.settings import (
    MAX_LINKS,
    MAX_NODES,
    MAX_WINDOW_SAMPLES,
    MAX_WINDOWS,
    Combining,
    Detector,
    DualAscent,
    Scheme,
    Settings,
    Solver,
)


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _within_range(value: float) -> float:
    if value and not 1e-30 <= value <= 1e30:
        raise ValueError("should lie between 1e-30 and 1e30")
    return value


def _name(value: Any) -> Any:
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value)
    return str(value) if type(value) is int else value


def is_visible(text: str) -> bool:
    """Printable, allowing the joiners that Persian, Indic scripts and emoji need."""
    return text.replace("\u200c", "").replace("\u200d", "").isprintable()


def _printable(name: str) -> str:
    if not name.strip() or not is_visible(name):
        raise ValueError("should be visible text on one line")
    return name


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("should rise from its first value to its second")
    return pair


def _address(address: str) -> str:
    split_address(address)
    return address


Real = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Positive = Annotated[Real, Field(gt=0), AfterValidator(_within_range)]
Decibels = Annotated[Real, Field(ge=-200, le=200)]
Seed = Annotated[Whole, Field(ge=0, lt=2**63)]
Name = Annotated[str, Field(max_length=64), BeforeValidator(_name), AfterValidator(_printable)]
Span = Annotated[tuple[Real, Real], AfterValidator(_rising)]
Address = Annotated[str, AfterValidator(_address)]
Topology = Literal["ring", "line", "star", "grid", "complete", "random-geometric"]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True, defer_build=True)


class NodeKeys(Table):
    """`[defaults]`. A key that is not set here or on the node is left out of the merge."""

    gain: Annotated[Real, Field(ge=0), AfterValidator(_within_range)] | None = None
    channel_noise: Positive | None = None
    snr_db: Decibels | None = None
    noise_variance: Positive | None = None
    position: tuple[Real, Real] | None = None
    address: Address | None = None
    recording: Annotated[str, Field(min_length=1)] | None = None
    live: bool | None = None
    format: str | None = None
    sample_rate: Positive | None = None
    channel: Any = None
    start: Real | None = None
    quiet: Span | None = None
    band: Span | None = None
    whiten: bool | None = None
    track_seconds: Positive | None = None
    calibrate_seconds: Positive | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None


class NodeTable(NodeKeys):
    name: Name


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
    scheme: Scheme = Settings.scheme
    solver: Solver = Settings.solver
    detector: Detector = Settings.detector
    combining: Combining = Settings.combining
    half_range: Positive = Settings.half_range
    template: Annotated[list[Real], Field(min_length=1, max_length=100_000)] | None = None
    timeout: Annotated[Real, Field(ge=0.1, le=3_600)] = Settings.timeout
    backlog: Annotated[Whole, Field(ge=8, le=10**7)] = Settings.backlog
    fade_every: Annotated[Whole, Field(ge=1, le=MAX_WINDOWS)] | None = None
    merge_gap: Annotated[Whole, Field(ge=0, le=MAX_WINDOWS)] = Settings.merge_gap
    windows: Annotated[Whole, Field(ge=0, le=MAX_WINDOWS)] | None = None
    seed: Seed = 0
    links: LinksTable = Field(default_factory=LinksTable)
    defaults: NodeKeys = Field(default_factory=NodeKeys)
    node: Annotated[list[NodeTable], Field(max_length=MAX_NODES)] = []
    random: RandomTable | None = None
    dual_ascent: DualAscentTable | None = None
    fusion: FusionTable | None = None
