"""The keys of a node, each with its type and range."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from sensemble.scenario.values import (
    Address,
    Decibels,
    Name,
    Positive,
    Real,
    Span,
    Table,
    Whole,
    within_range,
)


class NodeKeys(Table):
    """`[defaults]`. A key that is not set here or on the node is left out of the merge."""

    gain: Annotated[Real, Field(ge=0), AfterValidator(within_range)] | None = None
    channel_noise: Positive | None = None
    bit_error_rate: Annotated[Real, Field(ge=0, lt=0.5)] | None = None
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
    time_column: Annotated[Whole, Field(ge=0)] | str | None = None
    time_unit: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    true_sample_rate: Positive | None = None
    centre_frequency: Annotated[Real, Field(ge=0)] | None = None


class NodeTable(NodeKeys):
    name: Name
