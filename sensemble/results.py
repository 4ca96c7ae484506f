"""What a run gives: its summary, its events and its decisions.

`Summary` is summary.json. Fields with a default are absent from the files of earlier releases.
The annotations are checked only when a file is read, since anyone may have edited that.
"""

import json
import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, dataclass_transform

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, TypeAdapter, ValidationError

from sensemble.errors import InputError
from sensemble.settings import MAX_BITS, MAX_NODES

# A run is marked 2 only if it holds what a reader of format 1 would misread: a prediction that
# is null, windows without rows, or daily files.
FORMAT = 2
# Beyond anything a run writes, and small enough that a product of two cannot overflow.
LARGEST = 1e150
_MOST_BYTES = 2**28

Real = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Amount = Annotated[float, Field(ge=0, le=LARGEST)]
Positive = Annotated[float, Field(ge=1 / LARGEST, le=LARGEST)]
Count = Annotated[int, Field(ge=0, lt=2**63)]
# A mean of probabilities can round to just above 1.
Rate = Annotated[float, Field(ge=0, le=1 + 1e-6)]
NodeState = Literal["transmitting", "asleep", "left out", "lost"]


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
class Record(Mapping[str, Any]):
    """A frozen dataclass that also reads, and compares, like the JSON object it is stored as."""

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        # Each generated method costs start-up time, so those that can be shared are.
        dataclass(frozen=True, eq=False, repr=False, kw_only=kw_only)(cls)

    def __repr__(self) -> str:
        shown = (
            f"{key}={reprlib.repr(value) if key == 'events' else repr(value)}"
            for key, value in self.items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))

    def to_json(self, indent: int | None = None) -> str:
        return json.dumps(self, default=vars, indent=indent, allow_nan=False)


class Event(Record):
    """Alarms close together. Times are seconds after time 0, and UTC where time 0 is known."""

    start_s: Real
    end_s: Real
    start_unix: Real | None
    first_window: Count
    last_window: Count
    alarms: Count
    peak_statistic: Real
    start_utc: str | None = None
    end_utc: str | None = None
    sensors: list[str] = field(default_factory=list)  # in the order in which they fired
    chance: Rate | None = None  # how often noise alone would reach its peak, per window

    @property
    def ranking(self) -> tuple[float, int, float]:
        """Sorts the least likely by chance first, and among equals the one with most alarms."""
        return 1.0 if self.chance is None else self.chance, -self.alarms, -self.peak_statistic


class RunSettings(Record):
    power_budget: Positive
    false_alarm: Annotated[float, Field(ge=1e-12, lt=1)]
    window_samples: Count | None
    scheme: str
    solver: str
    detector: str
    combining: str
    half_range: Positive
    fade_every: Count | None
    merge_gap: Count
    window_seconds: Positive
    spread_seconds: Amount = 0.0
    min_sensors: Count | None = None
    signal_share: Rate = 0.5
    lasting: bool = False


class Step(Record):
    """One node's view, in one gossip round, of the price and of its group's total power."""

    round: Count
    price: Real
    power: Real


class GroupSummary(Record):
    nodes: Count
    price: Amount


class AllocationSummary(Record):
    """After a partition there are several groups; the headline figures are the largest one's."""

    price: Amount
    iterations: Count
    rounds: Count
    seconds: Real
    power_used: Amount
    epoch: Count
    groups: list[GroupSummary]
    trace: list[Step]
    trim: Real


class LawSummary(Record):
    scale: Positive
    dof: Positive
    snr: Positive


class FitSummary(Record):
    quiet_from: Real
    quiet_to: Real
    estimated: bool
    windows: Count
    held_out_windows: Count
    held_out_alarms: Count


class NodeSummary(Record):
    name: str
    power: Amount
    capacity_bits: Amount
    bits: Annotated[int, Field(ge=0, le=MAX_BITS)]
    edges: list[Real]
    levels: list[Real]
    weight: Amount
    state: NodeState
    gain: Amount | None
    channel_noise: Positive | None
    snr_db: Real | None
    law: LawSummary | None
    fit: FitSummary | None
    position: tuple[Real, Real] | None
    payload_bytes: Count
    dropped_windows: Count
    rejected_messages: Count
    rank: Count | None = None  # its row in strips.npz
    bit_error_rate: Rate = 0.0
    overflowed: Count = 0  # reports that a full frame sent as a lower cell than their own
    masses: list[list[Rate]] = field(default_factory=list)  # of its cells, without and with signal
    trace: list[Step] = field(default_factory=list)  # its own, if it announced one
    warnings: list[str] = field(default_factory=list)  # with its own figures

    @property
    def bits_sent(self) -> float:
        return bits_sent(self.bits, self.capacity_bits)


def bits_sent(bits: int, capacity: float) -> float:
    """For each window. Coded cells take a fraction of the bits that it takes to number them."""
    return bits if capacity > bits - 1e-6 else capacity


class FrameCost(Record):
    """Of a scheme that codes many windows together."""

    frame_windows: Count
    delay_seconds: Amount
    reports: Count  # one for each node and window
    overflowed: Count


class MeanRates(Record):
    windows: Count
    false_alarm: Rate | None
    detection: Rate | None
    worst_false_alarm: Rate | None


class Predicted(Record):
    """Per window. A rate is None if the run has no grounds to predict it."""

    false_alarm: Rate | None
    detection: Rate | None
    all_epochs: MeanRates | None


class Measured(Record):
    """The rates are None where the truth is unknown."""

    windows: Count
    false_alarm: Rate | None
    detection: Rate | None
    false_alarm_interval: tuple[Rate, Rate] | None
    detection_interval: tuple[Rate, Rate] | None
    alarms: Count
    undecided: Count


class Summary(Record, kw_only=True):
    """The allocation, nodes, threshold and prediction are those of the last epoch."""

    format: int
    complete: bool
    shortfall: str | None = None  # why a run that ended by itself is not complete
    doubts: list[str] = field(default_factory=list)  # why its false alarms cannot be predicted
    live: bool = False
    settings: RunSettings
    allocation: AllocationSummary
    nodes: Annotated[list[NodeSummary], Field(min_length=1, max_length=MAX_NODES)]
    links: list[tuple[str, str]]
    threshold: Real
    threshold_basis: str = ""
    # An alarm takes this many sensors. None if there can be no alarm.
    fewest_sensors: Count | None = None
    most_sensors: Count | None = None
    chance_events_per_hour: Amount | None = None  # that the false-alarm target allows
    frames: FrameCost | None = None
    predicted: Predicted
    measured: Measured
    undecided_causes: dict[str, Count] = field(default_factory=dict)
    windows_without_rows: Count = 0  # in long spans with no report
    blind_windows: Count = 0  # reported, but no reports could have raised an alarm
    origin_unix: Real | None
    event_count: Count | None  # None, like `events`, for simulated sensors
    events: list[Event] | None
    rejected: dict[str, Count]
    warnings: list[str]
    scenario: str = ""
    seed: int | None = None  # of the simulated truth; None where the truth is unknown

    @property
    def simulated(self) -> bool:
        return self.seed is not None


class DecisionColumns(dict[str, NDArray[Any]]):
    """The columns of decisions.csv. Where `reporting` is 0 nothing was decided: `statistic` and
    `threshold` are NaN there, and `decision` is False. Long spans of that kind have no rows."""

    window: NDArray[np.int64]
    time_s: NDArray[np.float64]
    statistic: NDArray[np.float64]
    threshold: NDArray[np.float64]
    decision: NDArray[np.bool_]
    reporting: NDArray[np.int64]
    epoch: NDArray[np.int64]

    def __init__(self, **columns: NDArray[Any]) -> None:
        super().__init__(columns)
        vars(self).update(columns)


@dataclass(frozen=True, eq=False)
class Result:
    summary: Summary
    decisions: DecisionColumns
    events: list[Event]  # all of them, however many the summary lists

    def __repr__(self) -> str:
        seen, cut = self.summary.measured, ", not complete" * (not self.summary.complete)
        return f"<Result: {len(self.events):,} events in {seen.windows:,} windows{cut}>"


Stored = TypeVar("Stored")


def checked(kind: type[Stored], content: object, source: object) -> Stored:
    """Parsed JSON as a dataclass. The InputError names `source` and the first wrong place."""
    try:
        record: Stored = _adapter(kind).validate_python(content)  # type: ignore[arg-type]
    except ValidationError as error:
        first = error.errors()[0]
        cause = "is missing" if first["type"] == "missing" else first["msg"]
        parts = str(source), ".".join(map(str, first["loc"])), cause
        raise InputError(": ".join(filter(None, parts))) from None
    return record


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def read_json(path: Path) -> Any:
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"{path}: is too large to have been written by a run")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON: {error}") from None


def read_summary(path: Path) -> Summary:
    return summary_from(read_json(path), path)


def summary_from(content: object, source: object) -> Summary:
    """From the parsed JSON of this release or an earlier one."""
    version = content.get("format") if isinstance(content, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{source}: has no format number, so it is not the summary of a run")
    if version > FORMAT:
        raise InputError(
            f"{source}: is format {version}, and this version reads {FORMAT}; upgrade sensemble"
        )
    summary = checked(Summary, content, source)
    for fault in _contradictions(summary):
        raise InputError(f"{source}: {fault}")
    return summary


def _contradictions(summary: Summary) -> Iterator[str]:
    ends = {end for link in summary.links for end in link}
    if strangers := ends - {node.name for node in summary.nodes}:
        yield f"links: {min(strangers)!r} is not a node"
    for rank, node in enumerate(summary.nodes):
        cells = len(node.levels)
        if node.bits and not node.law and summary.predicted.detection is not None:
            yield f"nodes.{rank}: transmits, but has no law"
        if node.bits and not (len(node.edges) + 1 == cells and 1 < 2 * cells / 2**node.bits <= 2):
            yield f"nodes.{rank}: has the wrong number of edges or levels for bits = {node.bits}"
        if node.masses and [len(row) for row in node.masses] != [cells] * 2:
            yield f"nodes.{rank}: has the wrong number of masses"
        if node.edges != sorted(node.edges):
            yield f"nodes.{rank}: has edges that do not rise"
        if node.fit and node.fit.held_out_alarms > node.fit.held_out_windows:
            yield f"nodes.{rank}.fit: has more held-out alarms than windows"
