"""The auction for the budget that a price alone leaves unspent.

An offer is (rank, change of power, the price at which that change breaks even). Only the offers
that cost least at the going price travel up the tree, so a message stays small in any network.
The root picks their best affordable combination, which may trade one node's bit for another's.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from sensemble.allocation.demand import StepDemand
from sensemble.allocation.optimum import knapsack
from sensemble.channel import ROUNDING, affordable
from sensemble.node.solvers.base import Shape, Steps, Vector
from sensemble.node.solvers.tree import Tree
from sensemble.settings import MAX_BITS

_OFFERS = 48

Offer = tuple[float, float, float]


def settle_leftover(
    tree: Tree, rank: int, demand: StepDemand, price: float, held: float, spent: float, share: float
) -> Steps[float]:
    """This node's final power, given that it holds `held` of the `spent` at this price."""
    powers, values = demand.powers.tolist(), demand.values.tolist()
    worth = values[powers.index(held)]
    options = {power - held: power for power in powers if affordable(power, share)}
    mine: list[Offer] = [
        (rank, power - held, (value - worth) / (power - held))
        for power, value in zip(powers, values, strict=True)
        if power != held and power - held in options
    ]

    def regret(offer: Offer) -> tuple[float, Offer]:
        return (price - offer[2]) * offer[1], offer

    def nearest(vectors: Sequence[Vector]) -> Vector:
        offers = sorted(_offers(chain(*vectors)), key=regret)
        return list(chain(*offers[:_OFFERS]))

    def award(vector: Vector) -> Vector:
        return list(chain(*_best(_offers(vector), share * (1 + ROUNDING) - spent)))

    # A node with tens of options must leave room for the others' offers.
    offered = sorted(sorted(mine, key=regret)[:MAX_BITS], key=mine.index)
    answer = yield from tree.agree(list(chain(*offered)), Shape(0, 3), nearest, award)
    changes = {owner: change for owner, change, _ in _offers(answer)}
    tree.record(price, spent + sum(changes.values()))
    return float(options[changes.get(rank, 0.0)])


def _offers(values: Iterable[float]) -> list[Offer]:
    stream = iter(values)
    return list(zip(stream, stream, stream, strict=True))


def _best(offers: Sequence[Offer], leftover: float) -> list[Offer]:
    """At most one offer from each node, for the most value within the leftover."""
    by_owner: dict[float, list[Offer]] = defaultdict(list)
    for offer in offers:
        by_owner[offer[0]].append(offer)
    menus = [sorted([(owner, 0.0, 0.0), *listed]) for owner, listed in sorted(by_owner.items())]
    demands = []
    for menu in menus:
        _, changes, prices = np.array(menu).T
        demands.append(StepDemand(changes - changes[0], changes * prices - changes[0] * prices[0]))
        leftover -= changes[0]
    _, choices = knapsack(demands, max(leftover, 0.0))
    return [menu[choice] for menu, choice in zip(menus, choices, strict=True) if menu[choice][1]]
