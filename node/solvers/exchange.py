"""The names that `node.gossip` and `node.allocator` import."""

from sensemble.node.solvers.base import Exchange, Inbox, Solution, Steps, T

__all__ = ["Exchange", "Inbox", "Solution", "Steps", "T"]
