"""Every message on the wire. The annotations are the rules that the codec enforces.

Nodes are named by rank: their place in the scenario. An incarnation tells one life of a
process from the next.

Fields with a default belong to version 2. A message that leaves them all alone is sent as
version 1, so a network that uses no newer feature can mix releases.
"""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from sensemble.settings import MAX_BITS, MAX_NODES

# The fusion center's place among the ranks.
FUSION = -1
# A window number past every run's end.
NEVER = 2**62
MAX_GAPS = 64
MAX_GRANTS = 32
MAX_GRANT_WINDOWS = 32_768
MAX_TRACE = 200

Count = Annotated[int, Field(ge=0, le=NEVER)]
Rank = Annotated[int, Field(ge=0, lt=MAX_NODES)]
Length = Annotated[int, Field(ge=1, le=MAX_GRANT_WINDOWS)]
Real = Annotated[float, Field(allow_inf_nan=False)]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Share = Annotated[float, Field(ge=0, le=1)]
Text = Annotated[str, Field(max_length=2_000)]


class LinkProof(NamedTuple):
    """The part of a heartbeat that proves a link works both ways."""

    incarnation: Count
    serial: Count  # rises with each heartbeat of this incarnation
    heard: Count  # the receiver's incarnation if the sender hears it, else 0


class Epoch(NamedTuple):
    """One attempt at an allocation. The greater of two epochs wins."""

    number: Count
    period: Count  # which fade of the channels it is for


class NeighbourHeartbeat(NamedTuple):
    """Node to neighbour: how far its gossip has got."""

    proof: LinkProof
    epoch: Epoch
    received: Count  # gossip messages taken from the receiver in this epoch


class Gossip(NamedTuple):
    """Node to neighbour: one step of the solver."""

    incarnation: Count
    number: Count  # with `period`, the epoch; flat, because this is the busiest message
    period: Count
    sequence: Count
    values: bytes  # finite little-endian doubles


class NoiseFit(NamedTuple):
    """How a node fitted its law to a recording. Times are seconds after time 0."""

    quiet_from: Real
    quiet_to: Real
    estimated: bool  # no quiet stretch was given, so the noise was picked out of the recording
    windows: Count  # used for the fit
    held_out_windows: Count  # quiet windows, each tested against a fit that had not seen it
    held_out_alarms: Count  # of those, how many passed the threshold for the false-alarm target


class MeasuredLaw(NamedTuple):
    """How often a node's noise passed each of its edges, alone and at the most over a spread."""

    windows: Count  # that were counted
    tails: tuple[Share, ...]
    held_tails: tuple[Share, ...]
    growing: bool = False  # the node goes on measuring as the run goes
    with_events: bool = False  # it counted the run's own first windows, signals and all


class AllocationId(NamedTuple):
    """Names one group's allocation; no two are alike."""

    epoch: Epoch
    root: Rank
    root_incarnation: Count


class Agreement(NamedTuple):
    """What a connected group settled on. It is the same at each of its nodes."""

    id: AllocationId
    size: Annotated[int, Field(ge=1, le=MAX_NODES)]
    price: Amount
    iterations: Count
    rounds: Count


class Announcement(NamedTuple):
    """Node to fusion center: its part in an allocation, and how to read its reports."""

    incarnation: Count
    agreement: Agreement
    seconds: Amount
    # (round, price, the group's power), from the root alone
    trace: Annotated[tuple[tuple[Count, Real, Real], ...], Field(max_length=MAX_TRACE)]
    neighbours: tuple[Rank, ...]
    position: tuple[Real, Real] | None
    gain: Amount
    channel_noise: Positive
    resting: bool  # it bid for nothing, as the fusion center asked
    power: Amount
    bits: Annotated[int, Field(ge=0, le=MAX_BITS)]
    law: tuple[Positive, Positive, Positive] | None  # scale, degrees of freedom, SNR
    edges: tuple[Real, ...]  # before the trim
    window_seconds: Positive
    origin: Real | None  # the Unix time of time 0
    fit: NoiseFit | None
    measured: MeasuredLaw | None = None
    bit_error_rate: Annotated[float, Field(ge=0, lt=0.5)] = 0.0
    code: tuple[Real, ...] = ()  # what else its scheme needs to read its reports


class Status(NamedTuple):
    """Node to fusion center: the windows that it can report. It serves as its heartbeat too."""

    proof: LinkProof
    allocation: AllocationId | None  # None while it is allocating
    oldest: Count  # windows before this one have fallen out of its backlog
    horizon: Count  # windows before this one may be granted
    gaps: Annotated[tuple[tuple[Count, Count], ...], Field(max_length=MAX_GAPS)]
    end: Count  # one past its last window, or NEVER
    present: Count | None  # the window now being sampled, where a clock paces the run
    wall_time: Real | None  # live sensors only
    last_serial: Count  # of the latest heartbeat or grant from the fusion center
    holding: Annotated[tuple[Count, ...], Field(max_length=2 * MAX_GRANTS)]
    rejected: Count  # messages that it refused
    notices: Annotated[tuple[Text, ...], Field(max_length=8)]
    notices_before: Count  # how many notices precede these
    leaving: bool
    health: Literal["ok", "calibrating", "silent", "deaf"] = "ok"  # in a lasting network


class Failure(NamedTuple):
    """Node to fusion center: the run cannot go on."""

    message: Text


class FusionHeartbeat(NamedTuple):
    """Fusion center to node: it acknowledges every decided window."""

    proof: LinkProof
    decided: Count
    present: Count
    period: Count  # the fade that the next window belongs to
    resting: bool  # whether the node should bid for nothing, because its samples are missing
    origin: Real | None
    known: AllocationId | None  # the node's latest announcement here
    notices: Count  # how many of the node's notices have arrived
    running: bool
    finished: bool
    recalibrate: Count = 0  # changes to another number above 0 when the node should learn again


class Grant(NamedTuple):
    """Fusion center to node: report these windows, with this allocation and trim."""

    incarnation: Count
    serial: Count
    allocation: AllocationId
    trim: Annotated[float, Field(ge=-100, le=100)]
    first: Count
    windows: Length


class Report(NamedTuple):
    """Node to fusion center: `bits` bits for each of these windows, or word that it has none."""

    incarnation: Count  # the fusion center's, so that `grant` is unambiguous
    grant: Count
    first: Count
    windows: Length
    payload: bytes | None
    overflowed: Count = 0  # windows that a full frame sent as a lower cell than their own


Message = (
    NeighbourHeartbeat | Gossip | Announcement | Status | Failure | FusionHeartbeat | Grant | Report
)
