"""Detectors, schemes and solvers, found by name.

Another package adds its own under the entry-point groups `sensemble.detectors`,
`sensemble.schemes` and `sensemble.solvers`. A scenario holds only a name, so it can reach nothing
that was not installed for this purpose.
"""

import importlib
from functools import cache
from typing import Any, Literal

from sensemble.errors import InputError

Role = Literal["detector", "scheme", "solver"]

# Each module offers one object, named for its role in capitals. It is imported when it is used.
_BUILT_IN: dict[Role, dict[str, str]] = {
    "detector": {
        "energy": "detectors.energy",
        "matched": "detectors.matched",
        "onset": "detectors.onset",
        "level": "detectors.level",
    },
    "scheme": {"fitted": "schemes.fitted", "paper": "schemes.paper", "coded": "schemes.coded"},
    "solver": {
        "consensus": "node.solvers.consensus",
        "search": "node.solvers.search",
        "dual-ascent": "node.solvers.dual_ascent",
        "flood": "node.solvers.flood",
        "equal": "node.solvers.equal",
    },
}


def names(role: Role) -> list[str]:
    return list(dict.fromkeys([*_BUILT_IN[role], *_installed(role)]))


def is_known(role: Role, name: str) -> bool:
    return name in _BUILT_IN[role] or name in _installed(role)


@cache
def find(role: Role, name: str) -> Any:
    """The object of this name. Each role's `base` module has a typed way to ask for it."""
    if home := _BUILT_IN[role].get(name):
        return getattr(importlib.import_module(f"sensemble.{home}"), role.upper())
    if entry := _installed(role).get(name):
        try:
            return entry.load()
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"{role}: {name!r} is installed as {entry.value}, which does not load: {error}"
            ) from error
    raise InputError(f"{role}: {name!r} is not one of {', '.join(names(role))}")


def _installed(role: Role) -> dict[str, Any]:
    from importlib.metadata import entry_points  # slow, and needless for a built-in name

    return {entry.name: entry for entry in entry_points(group=f"sensemble.{role}s")}
