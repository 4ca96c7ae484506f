"""The former name of `store`."""

from sensemble.node.store import WindowStore

Supply = WindowStore
