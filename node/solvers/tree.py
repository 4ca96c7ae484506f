"""The spanning tree of a connected group, over which its nodes add up their powers exactly.

The census builds it. Each round, every node tells its neighbours the lowest rank it has heard of
and its distance from it. A node whose neighbours all agree, and whose children have reported,
reports to its parent. Only the lowest rank can ever hear from all its children; it then sends the
totals out in a last wave. No node needs to know the group's size or diameter beforehand.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from sensemble.allocation.demand import Demand
from sensemble.node.solvers.base import (
    CONTACT_ROUNDS,
    Bidder,
    Exchange,
    Inbox,
    Inconsistent,
    Outcome,
    Shape,
    Solution,
    Solver,
    Steps,
    Trace,
    Vector,
)
from sensemble.settings import MAX_NODES

_OTHER, _CHILD, _REPORTED, _FINAL = range(4)
# A census vector is: root, distance, role, size, depth, root's incarnation, round, the minima.
_HEAD = 7


@dataclass
class Tree:
    neighbours: Sequence[int]
    parent: int | None
    children: Sequence[int]
    root: int
    root_incarnation: int
    size: int
    depth: int
    rounds: int  # the exchanges after which every node has got this far; the same at all of them
    least: Vector  # the group's minima of the values that the census carried
    trace: Trace = field(default_factory=list)

    def agree(
        self,
        mine: Vector,
        shape: Shape,
        combine: Callable[[Sequence[Vector]], Vector],
        conclude: Callable[[Vector], Vector] = lambda total: total,
    ) -> Steps[Vector]:
        """Combine everyone's vectors on the way up. All get what the root concludes from them."""
        inbox = yield Exchange({}, self.children, shape)
        result = combine([mine, *(inbox[child] for child in self.children)])
        if self.parent is None:
            result = conclude(result)
        else:
            result = (yield Exchange({self.parent: result}, [self.parent], shape))[self.parent]
        yield Exchange(dict.fromkeys(self.children, result), (), shape)
        self.rounds += 2 * self.depth
        return result

    def total(self, mine: float) -> Steps[float]:
        """The sum of one value from each node."""
        return (yield from self.agree([mine], Shape(1), lambda each: [sum(v[0] for v in each)]))[0]

    def swap(self, mine: Vector) -> Steps[Inbox]:
        """One round with every neighbour."""
        self.rounds += 1
        send = dict.fromkeys(self.neighbours, mine)
        inbox: Inbox = yield Exchange(send, self.neighbours, Shape(len(mine)))
        return inbox

    def record(self, price: float, power: float) -> None:
        """Note the group's total power at the best price so far, for the convergence plot."""
        self.trace.append((self.rounds, price, power))


class TreeSolver(Solver):
    """A solver that begins with the census, which finds the group, its share and time 0."""

    def agree(self, bidder: Bidder) -> Steps[Outcome]:
        tree = yield from census(bidder, [bidder.start, *self.opening(bidder)])
        demand = yield from bidder.calibrated(tree.least[0])
        share = bidder.share(tree.size)
        if bidder.settings.lasting:
            # While an update spreads, the nodes differ on the budget and on their number.
            (share,) = yield from tree.agree([share], Shape(1), minima)
        solution = yield from self.solve(tree, bidder, demand, share)
        trace = tree.trace if tree.parent is None else []
        return Outcome(solution, tree.size, tree.rounds, (tree.root, tree.root_incarnation), trace)

    def opening(self, bidder: Bidder) -> Vector:
        """Two values for the census to carry; their minima end up in `tree.least[1:]`."""
        return [0.0, 0.0]

    @abstractmethod
    def solve(self, tree: Tree, bidder: Bidder, demand: Demand, share: float) -> Steps[Solution]:
        """Find this node's power. The group's powers may add up to `share` at most."""


def minima(vectors: Sequence[Vector]) -> Vector:
    return [min(column) for column in zip(*vectors, strict=True)]


def census(bidder: Bidder, mine: Vector) -> Steps[Tree]:
    """Build the tree, and find the group's minimum of each value in `mine`."""
    neighbours, shape = bidder.neighbours, Shape(_HEAD + len(mine))
    blank = [0.0] * (shape.head - 3)
    root, distance, parent = bidder.rank, 0, None
    report: Vector | None = None
    rounds = CONTACT_ROUNDS
    while True:
        send = dict.fromkeys(neighbours, (root, distance, _OTHER, *blank))
        if parent is not None:
            send[parent] = (root, distance, _REPORTED if report else _CHILD, *(report or blank))
        inbox = yield Exchange(send, neighbours, shape)
        rounds += 1
        # News goes out and reports come back, each in fewer rounds than there are nodes.
        if rounds > 3 * MAX_NODES:
            raise Inconsistent("the census does not end")
        children = [n for n in neighbours if inbox[n][2] in (_CHILD, _REPORTED)]
        if finals := [n for n in neighbours if inbox[n][2] == _FINAL]:
            totals = inbox[finals[0]][3:]
            break
        best = min(((inbox[n][0], inbox[n][1] + 1, n) for n in neighbours), default=None)
        if best and best[0] < root:
            root, distance, parent, report = int(best[0]), int(best[1]), best[2], None
        elif all(inbox[n][0] == root and inbox[n][2] != _CHILD for n in neighbours):
            report = _merged(distance, mine, [inbox[child][3:] for child in children])
            if parent is None:
                totals = [*report[:2], bidder.incarnation, rounds, *report[4:]]
                break

    rest = [n for n in neighbours if n not in finals]
    yield Exchange(dict.fromkeys(rest, (root, distance, _FINAL, *totals)), rest, shape)
    size, depth, root_incarnation, rounds = map(int, totals[:4])
    if not depth < size <= MAX_NODES or depth < bool(neighbours):
        raise Inconsistent(f"the census found {size} nodes in {depth} levels")
    rounds += depth + 1
    return Tree(
        neighbours, parent, children, root, root_incarnation, size, depth, rounds, totals[4:]
    )


def _merged(distance: int, mine: Vector, reports: Sequence[Vector]) -> Vector:
    size = 1 + sum(report[0] for report in reports)
    depth = max([distance, *(report[1] for report in reports)])
    return [size, depth, 0, 0, *minima([mine, *(report[4:] for report in reports)])]
