"""Schema violations, put into words that name the key, the cause and a likely fix."""

import difflib
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from sensemble.scenario import schema
from sensemble.scenario.node_keys import NodeKeys, NodeTable
from sensemble.scenario.values import Table

_MOST_LISTED = 8
_TABLES: dict[str, type[Table]] = {
    "node": NodeTable,
    "defaults": NodeKeys,
    "links": schema.LinksTable,
    "random": schema.RandomTable,
    "dual_ascent": schema.DualAscentTable,
    "fusion": schema.FusionTable,
}


def suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""


def complaints(error: ValidationError, keys: Mapping[str, Any]) -> list[str]:
    # An unknown key comes first, because it often explains a missing one.
    details = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
    lines = [f"{_place(detail['loc'], keys)}: {_cause(detail)}" for detail in details]
    more = len(lines) - _MOST_LISTED
    return lines[:_MOST_LISTED] + [f"and {more} more"] * (more > 0)


def _place(location: tuple[int | str, ...], keys: Mapping[str, Any]) -> str:
    if location[0] == "node" and len(location) > 1 and isinstance(location[1], int):
        node = keys["node"][location[1]]
        name = node.get("name") if isinstance(node, Mapping) else None
        label = f"node {name!r}" if name else f"node number {location[1] + 1}"
        return ": ".join([label, *map(str, location[2:3])])
    shown = [part for part in location if part != "pairs"]
    return "".join(f", item {p + 1}" if isinstance(p, int) else f".{p}" for p in shown)[1:]


def _cause(detail: ErrorDetails) -> str:
    kind, location = detail["type"], detail["loc"]
    if kind == "extra_forbidden":
        return _unknown_key(str(location[-1]), str(location[0]) if len(location) > 1 else None)
    if kind == "missing":
        return "is missing"
    if kind == "model_type":
        return "should be a table"
    if kind == "list_type" and location == ("node",):
        return "should be a list of tables, each under its own [[node]]"
    text = detail["msg"].removeprefix("Value error, ").removeprefix("Input ")
    text = text.replace("Tuple", "List").replace("tuple", "list").replace(" after validation", "")
    return f"{text} (it is {reprlib.repr(detail['input'])})"


def _unknown_key(key: str, table: str | None) -> str:
    if table and key in schema.ScenarioTable.model_fields:
        return "belongs at the top of the file, above the first [table]"
    if not table and key in NodeKeys.model_fields:
        return "belongs under [defaults] or a [[node]]"
    known = (_TABLES[table] if table else schema.ScenarioTable).model_fields
    return "unknown key" + (suggestion(key, known) or f"; the keys are {', '.join(known)}")
