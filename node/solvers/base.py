"""What a solver is: one node's side of agreeing on a price.

A solver is a generator. It yields an `Exchange`, and is resumed with the answers when all of
them are in. Since it waits for named neighbours and reads each in order, its result does not
depend on timing. Ordering, repeats, deaths and restarts are handled around it.

The shortest way to write one is to subclass `tree.TreeSolver`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from sensemble import registry
from sensemble.allocation.demand import UNREACHABLE, Demand, StepDemand
from sensemble.errors import InputError
from sensemble.settings import DualAscent, Settings

Vector = Sequence[float]
Inbox = Mapping[int, Vector]
Trace = list[tuple[int, float, float]]  # round, price, the group's power
T = TypeVar("T")

# Hearing a neighbour, and learning that it hears you.
CONTACT_ROUNDS = 2


class Inconsistent(Exception):
    """The neighbours sent well-formed numbers that no honest group would. The epoch starts anew."""


class Shape(NamedTuple):
    """A vector of `head` values, then any number of records of `record` values each."""

    head: int
    record: int = 0

    def fits(self, length: int) -> bool:
        extra = length - self.head
        return extra == 0 or (extra > 0 and self.record > 0 and extra % self.record == 0)


class Exchange(NamedTuple):
    """Send these vectors, then wait for one of this shape from each neighbour in `expect`."""

    send: Inbox
    expect: Collection[int]
    shape: Shape


class Calibrating(NamedTuple):
    """Yielded in place of an exchange, for as long as the node's sensor needs."""

    origin: float | None  # the Unix time of time 0


# Bare bytes are the quick form of an exchange: the same little-endian doubles to every neighbour.
# The answer is a list of bytes of that length, one from each.
Step = Exchange | Calibrating | bytes
Steps = Generator[Step, Any, T]


@dataclass(frozen=True)
class Bidder:
    """All that one node brings to an epoch."""

    rank: int
    incarnation: int
    nodes: int  # in the whole network
    neighbours: Sequence[int]  # those that are up, in order
    settings: Settings
    start: float  # the Unix time at which its samples begin, or UNREACHABLE
    recorded: bool  # if so, it has no demand until the group has agreed on time 0
    own_demand: Callable[[], Demand | None]
    # Seeds that are never sent. The first is the same in every epoch, and the second in no two.
    lot_secret: bytes = field(repr=False)
    mask_secret: bytes = field(repr=False)

    def demand(self) -> Demand | None:
        """Identical nodes would flip at one price, so earlier ranks bid a few billionths more."""
        demand = self.own_demand()
        if isinstance(demand, StepDemand):
            return StepDemand(demand.powers, demand.values * (1 - 1e-9 * self.rank))
        return demand

    def calibrated(self, least_start: float) -> Steps[Demand]:
        """Its demand, once it has found its noise. Every solver must call this."""
        while True:
            yield Calibrating(None if least_start == UNREACHABLE else least_start)
            if (demand := self.demand()) is not None:
                return demand

    def share(self, size: int) -> float:
        """A group cut off from the rest cannot know what they spend, so it keeps to its part."""
        return self.settings.power_budget * min(size / self.nodes, 1.0)


@dataclass(frozen=True)
class Solution:
    price: float
    power: float  # this node's own
    iterations: int


@dataclass(frozen=True)
class Outcome:
    """What a node ends with. Only its power and its trace may differ from its neighbours'."""

    solution: Solution
    size: int
    rounds: int
    # One member's rank and incarnation, which tell this group from any other in the epoch.
    name: tuple[int, int]
    trace: Trace


class Solver(ABC):
    # Whether every node spends P_t/M whatever its demand, so that none can use another's power.
    equal_shares = False

    def check(self, settings: Settings) -> None:
        """Raise InputError if it cannot work with these settings."""
        if settings.dual_ascent != DualAscent():
            raise InputError(f'dual_ascent: has no effect with solver = "{settings.solver}"')

    @abstractmethod
    def agree(self, bidder: Bidder) -> Steps[Outcome]: ...


def answer(demand: Demand, price: float) -> float:
    """The local update (a1): the power that a node would buy at this price."""
    if isinstance(demand, StepDemand):
        return float(demand.powers[(demand.values - price * demand.powers).argmax()])
    return float(demand.power(price**-0.5))


def solver_of(settings: Settings) -> Solver:
    solver = registry.find("solver", settings.solver)
    if not isinstance(solver, Solver):
        raise InputError(f"solver: {settings.solver!r} is installed, but is not a Solver object")
    return solver
