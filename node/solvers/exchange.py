"""What a solver yields, and what it returns."""

from collections.abc import Collection, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

Vector = Sequence[float]
Inbox = Mapping[int, Vector]
T = TypeVar("T")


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


Steps = Generator[Exchange, Inbox, T]


@dataclass(frozen=True)
class Solution:
    price: float
    power: float  # this node's own
    iterations: int
