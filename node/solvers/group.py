"""Who is in a connected group, found with no leader and no tree.

Each round, every node passes on all the ranks that it has heard of, and the latest round in which
anyone heard of a new one. That round ends up as the diameter D. Were there news after round D,
word of it would be everywhere by round 2D + 1, so every node stops in exactly that round.
"""

import hashlib
import struct
from dataclasses import dataclass

from sensemble.node.solvers.base import (
    CONTACT_ROUNDS,
    Bidder,
    Exchange,
    Inconsistent,
    Shape,
    Steps,
)
from sensemble.settings import MAX_NODES

# A vector is: the least rank, its incarnation, four values to take minima of, and the ranks as
# bits. In the first round each neighbour also gets half of the seed that the two will share.
_HEAD = 6
_SEED = struct.Struct("<4I")


@dataclass(frozen=True)
class Group:
    ranks: list[int]
    diameter: int
    rounds: int
    name: tuple[int, int]  # the least rank, and its incarnation
    start: float  # the least
    share: float
    seeds: dict[int, bytes]  # by neighbour; known only at the two ends of the link


def roll_call(bidder: Bidder) -> Steps[Group]:
    neighbours, name = bidder.neighbours, (float(bidder.rank), float(bidder.incarnation))
    # While an update spreads, the nodes differ on the budget and on their number.
    least = [0.0, bidder.start, bidder.settings.power_budget, -bidder.nodes]
    known, rounds, seeds = 1 << bidder.rank, 0, {}
    halves = {n: _half_seed(bidder.mask_secret, n) for n in neighbours}
    while neighbours and rounds <= -2 * least[0]:
        mine = (*name, *least, *_words(known))
        if rounds:
            inbox = yield Exchange(dict.fromkeys(neighbours, mine), neighbours, Shape(_HEAD, 1))
        else:
            send = {n: (*halves[n], *mine) for n in neighbours}
            first = yield Exchange(send, neighbours, Shape(4 + _HEAD, 1))
            inbox = {n: first[n][4:] for n in neighbours}
            for n in neighbours:
                pair = sorted([halves[n], tuple(map(int, first[n][:4]))])
                seeds[n] = _SEED.pack(*pair[0]) + _SEED.pack(*pair[1])
        rounds, before = rounds + 1, known
        for theirs in inbox.values():
            if theirs != mine:
                name = min(name, (theirs[0], theirs[1]))
                least = list(map(min, least, theirs[2:_HEAD]))
                words = struct.pack(f"<{len(theirs) - _HEAD}I", *map(int, theirs[_HEAD:]))
                known |= int.from_bytes(words, "little")
        least[0] = min(least[0], -rounds) if known != before else least[0]
        if -least[0] > rounds or known >> MAX_NODES:
            raise Inconsistent("the roll call has news from the future, or too many ranks")

    ranks = [rank for rank in range(known.bit_length()) if known >> rank & 1]
    diameter, start, budget, nodes = int(-least[0]), least[1], least[2], -least[3]
    share = budget * min(len(ranks) / nodes, 1.0)
    if name[0] != ranks[0] or not share > 0 or bool(neighbours) != (0 < diameter < len(ranks)):
        raise Inconsistent("the roll call does not add up")
    return Group(
        ranks, diameter, CONTACT_ROUNDS + rounds, (ranks[0], int(name[1])), start, share, seeds
    )


def _words(bits: int) -> tuple[int, ...]:
    count = -(-bits.bit_length() // 32)
    return struct.unpack(f"<{count}I", bits.to_bytes(4 * count, "little"))


def _half_seed(secret: bytes, neighbour: int) -> tuple[int, ...]:
    return _SEED.unpack(hashlib.shake_128(secret + b"%d" % neighbour).digest(_SEED.size))
