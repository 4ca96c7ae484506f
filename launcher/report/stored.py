"""summary.json as the report reads it. Anyone may have edited the file, so all of it is checked."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from sensemble.errors import InputError
from sensemble.fusion.summary import FORMAT
from sensemble.launcher.runtime.progress import printable
from sensemble.settings import MAX_BITS, MAX_NODES

# Beyond anything a run writes, and small enough that a product of two cannot overflow.
LARGEST = 1e150
_MOST_BYTES = 2**28


def _visible(value: Any) -> Any:
    return printable(value) if isinstance(value, str) else value


Text = Annotated[str, BeforeValidator(_visible)]
Real = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Amount = Annotated[float, Field(ge=0, le=LARGEST)]
Positive = Annotated[float, Field(ge=1 / LARGEST, le=LARGEST)]
Count = Annotated[int, Field(ge=0, lt=2**53)]
# A mean of probabilities can round to just above 1.
Rate = Annotated[float, Field(ge=0, le=1 + 1e-6)]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Settings(Record):
    power_budget: Positive
    false_alarm: Annotated[float, Field(ge=1e-12, lt=1)]
    window_samples: Count | None
    window_seconds: Positive
    scheme: Text
    solver: Text
    detector: str
    combining: Text


class Step(Record):
    round: Count
    price: Amount
    power: Amount


class Group(Record):
    nodes: Count


class Allocation(Record):
    price: Amount
    iterations: Count
    rounds: Count
    power_used: Amount
    epoch: Count
    groups: list[Group]
    trace: list[Step]


class Law(Record):
    scale: Positive
    dof: Positive
    snr: Positive


class Fit(Record):
    quiet_from: Real
    quiet_to: Real
    estimated: bool
    windows: Count
    held_out_windows: Count
    held_out_alarms: Count

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.held_out_alarms > self.held_out_windows:
            raise ValueError("has more held-out alarms than windows")
        return self


class Node(Record):
    name: Text
    state: Literal["transmitting", "asleep", "left out", "lost"]
    power: Amount
    capacity_bits: Amount
    bits: Annotated[int, Field(ge=0, le=MAX_BITS)]
    edges: list[Real]
    levels: list[Real]
    weight: Amount
    gain: Amount | None
    snr_db: Real | None
    law: Law | None
    fit: Fit | None
    position: tuple[Real, Real] | None

    @model_validator(mode="after")
    def _whole_quantizer(self) -> Self:
        if self.bits and not self.law:
            raise ValueError("transmits, but has no law")
        if self.bits and not len(self.edges) + 1 == len(self.levels) == 2**self.bits:
            raise ValueError(f"has the wrong number of edges or levels for bits = {self.bits}")
        if self.edges != sorted(self.edges) or self.levels != sorted(self.levels):
            raise ValueError("has edges or levels that do not rise")
        return self


class Rates(Record):
    false_alarm: Rate
    detection: Rate


class Predicted(Rates):
    all_epochs: Rates | None


class Measured(Record):
    windows: Count
    alarms: Count
    undecided: Count
    false_alarm: Rate | None
    detection: Rate | None
    false_alarm_interval: tuple[Rate, Rate] | None
    detection_interval: tuple[Rate, Rate] | None


class Summary(Record):
    complete: bool
    live: bool = False
    scenario: Text = ""
    seed: int | None = None  # of the simulated truth; None where the truth is unknown
    settings: Settings
    allocation: Allocation
    nodes: Annotated[list[Node], Field(min_length=1, max_length=MAX_NODES)]
    links: list[tuple[Text, Text]]
    threshold: Real
    predicted: Predicted
    measured: Measured
    origin_unix: Real | None
    rejected: dict[Text, Count]
    warnings: list[Text]

    @model_validator(mode="after")
    def _known_ends(self) -> Self:
        if strangers := {end for link in self.links for end in link} - {n.name for n in self.nodes}:
            raise ValueError(f"links: {min(strangers)!r} is not a node")
        return self


def read_summary(path: Path) -> Summary:
    """Raises OSError if the file cannot be read, and InputError if it is not a summary."""
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path}: is too large to be the summary of a run")
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON: {error}") from None
    version = content.get("format") if isinstance(content, dict) else None
    if type(version) is not int:
        raise InputError(f"{path}: has no format number, so it is not the summary of a run")
    if version != FORMAT:
        advice = "; upgrade sensemble" * (version > FORMAT)
        raise InputError(f"{path}: is format {version}, and this version reads {FORMAT}{advice}")
    try:
        return Summary.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        cause = "is missing" if first["type"] == "missing" else first["msg"]
        parts = (str(path), place, cause.removeprefix("Value error, "))
        raise InputError(": ".join(filter(None, parts))) from None
