"""Read a network from a table of positions or of links."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from sensemble.errors import InputError
from sensemble.tables.fields import SPREADSHEET_ERRORS, Decimal, is_number, words
from sensemble.tables.table import IsHeader, Row, TextTable, open_table
from sensemble.tables.text import Warn, read_text

MAX_BYTES = 16 << 20
DEFAULT_MIN_DELIVERY = 0.5

_NAME = {"name", "id", "node", "nodeid", "mote", "moteid", "sensor", "station", "label"}
_X = {"x", "east", "easting"}
_Y = {"y", "north", "northing"}
_DEGREES = {"lat", "latitude", "lon", "long", "lng", "longitude"}
_SOURCE = {"src", "source", "from", "sender", "tx", "transmitter"}
_TARGET = {"dst", "dest", "destination", "target", "to", "receiver", "rx", "neighbour", "neighbor"}
_DELIVERY = {"pdr", "prr", "delivery"}
_NOT_NAMES = {"", "nan", "n/a", "total", *SPREADSHEET_ERRORS}
# A spreadsheet or a data frame turns node 7 into 7.0 or 7E+00, and an input method into ７.
_RESPELT = re.compile(r"\d+[.,]0+|\d([.,]\d+)?[eE]\+\d\d|[０-９]+")
# Western text has neither three accented letters in a row nor two symbols.
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[^\x00-\x7f\xc0-\xff]{2}")


def read_positions(
    path: Path,
    *,
    encoding: str | None = None,
    decimal: Decimal | None = None,
    warn: Warn | None = None,
) -> dict[str, tuple[float, float]]:
    """Each node's (x, y), in the file's order."""
    table = _open(path, _names_positions, encoding, decimal)
    name, x, y = _position_columns(table)
    if warn and _column(table.header, {"z"}) is not None:
        warn(f"{path}: the column z is not used; distances are measured in the x-y plane")
    positions: dict[str, tuple[float, float]] = {}
    for row in table.rows(warn):
        table.check_width(row)
        node = _name(table, row, name)
        if node in positions:
            raise table.error(row.line, f"node {node!r} is listed twice; keep one row for it")
        positions[node] = (_finite(table, row, x), _finite(table, row, y))
    return positions


def read_edge_list(
    path: Path,
    *,
    min_delivery: float | None,
    encoding: str | None = None,
    decimal: Decimal | None = None,
    warn: Warn | None = None,
) -> tuple[list[str], list[tuple[str, str]]]:
    """Every node named, and the undirected links, both in natural order.

    A list with delivery ratios is directed, and a link needs `min_delivery` both ways. If
    the header names such a column and no threshold is given, it is DEFAULT_MIN_DELIVERY.
    """
    table = _open(path, _names_links, encoding, decimal)
    ends, ratio = _link_columns(table, directed=min_delivery is not None)
    heard: dict[tuple[str, str], list[float]] = {}
    for row in table.rows(warn):
        table.check_width(row)
        pair = (_name(table, row, ends[0]), _name(table, row, ends[1]))
        heard.setdefault(pair, []).append(1.0 if ratio is None else _ratio(table, row, ratio))
    names = sorted({name for pair in heard for name in pair}, key=_natural)
    if ratio is None:
        if warn and not table.header and table.width > 2:
            warn(f"{path}: only two columns are used; set `min_delivery` if the third is a ratio")
        return names, _undirected(heard, names)
    if min_delivery is None:
        min_delivery = DEFAULT_MIN_DELIVERY
        if warn:
            warn(f"{path}: links need a delivery ratio of {min_delivery}; set `min_delivery`")
    good = {pair for pair, ratios in heard.items() if _mean(ratios) >= min_delivery}
    return names, _undirected([(a, b) for a, b in good if (b, a) in good], names)


def _open(
    path: Path, is_header: IsHeader, encoding: str | None, decimal: Decimal | None
) -> TextTable:
    guessed: list[str] = []
    text = read_text(path, limit=MAX_BYTES, encoding=encoding, warn=guessed.append)
    # Names must match the scenario's, so a guess at the code page has to look right.
    if guessed and (garbled := _GARBLED.search(text)):
        line = text.count("\n", 0, garbled.start()) + 1
        raise InputError(
            f"{path}, line {line}: the text is neither UTF-8 nor Western European; "
            'save it as UTF-8, or set its code page, as in encoding = "cp1251"'
        )
    return open_table(path, is_header, encoding=encoding, decimal=decimal)


def _column(header: Sequence[str], names: Collection[str], *taken: int | None) -> int | None:
    """The column with one of these words in its name. The shortest name wins."""
    labels = {i: words(label) for i, label in enumerate(header) if i not in taken}
    found = [(len(label), i) for i, label in labels.items() if any(w in names for w in label)]
    return min(found)[1] if found else None


def _names_positions(fields: Sequence[str]) -> bool:
    x = _column(fields, _X | _DEGREES)
    return x is not None and _column(fields, _Y | _DEGREES, x) is not None


def _names_links(fields: Sequence[str]) -> bool:
    source = _column(fields, _SOURCE)
    return source is not None and _column(fields, _TARGET, source) is not None


def _position_columns(table: TextTable) -> tuple[int, int, int]:
    x, y = _column(table.header, _X), _column(table.header, _Y)
    if x is not None and y is not None and x != y and table.width > 2:
        name = _column(table.header, _NAME, x, y)
        return min(set(range(table.width)) - {x, y}) if name is None else name, x, y
    if _column(table.header, _DEGREES) is not None:
        raise InputError(
            f"{table.path}: latitude and longitude are not distances; "
            "project them to columns x and y, in the unit of the radius"
        )
    if table.width < 3 or (table.width > 3 and (table.header or _has_numbers(table, 3))):
        raise table.error(
            table.sample[0].line,
            f"expected the three columns name, x and y, and found {table.width}; "
            "a wider table needs a header with these names",
        )
    return 0, 1, 2


def _has_numbers(table: TextTable, column: int) -> bool:
    return any(is_number(row.field(column)) for row in table.sample)


def _link_columns(table: TextTable, directed: bool) -> tuple[tuple[int, int], int | None]:
    if table.width < 2:
        raise table.error(table.sample[0].line, "a link needs the names of two nodes on one row")
    source = _column(table.header, _SOURCE)
    target = _column(table.header, _TARGET, source)
    ratio = _column(table.header, _DELIVERY, source, target)
    if source is None or target is None:
        others = [i for i in range(table.width) if i != ratio]
        if len(others) < 2 or (ratio is not None and (source, target) != (None, None)):
            raise InputError(f"{table.path}: the header needs the two columns src and dst")
        source, target = others[:2]
    if directed and ratio is None:
        if table.width != 3:
            raise InputError(
                f"{table.path}: `min_delivery` needs a column of delivery ratios, "
                "either named pdr or the third of three"
            )
        (ratio,) = {0, 1, 2} - {source, target}
    return (source, target), ratio


def _name(table: TextTable, row: Row, column: int) -> str:
    name = unicodedata.normalize("NFC", row.field(column))
    if name.lower() in _NOT_NAMES or re.search(r"[\x00-\x1f]", name):
        problem = f"expected a node's name, found {name!r}; correct or remove the row"
        raise table.error(row.line, problem, column)
    if _RESPELT.fullmatch(name) and (number := float(name.replace(",", "."))).is_integer():
        return str(int(number))
    return name


def _finite(table: TextTable, row: Row, column: int) -> float:
    if not math.isfinite(value := table.number(row, column)):
        raise table.error(
            row.line, f"expected a finite number, found {row.field(column)!r}", column
        )
    return value


def _ratio(table: TextTable, row: Row, column: int) -> float:
    field = row.field(column)
    percent = field.endswith("%") or any("%" in r[column] for r in (table.header, table.units) if r)
    bare = Row(row.line, [text.removesuffix("%") for text in row.fields])
    value = _finite(table, bare, column) / (100 if percent else 1)
    if not 0 <= value <= 1:
        problem = f"the delivery ratio {field} is not between 0 and 1; mark a percentage with %"
        raise table.error(row.line, problem, column)
    return value


def _mean(values: Sequence[float]) -> float:
    # Rounded, so that a ratio equal to the threshold passes whatever arithmetic it went through.
    return round(math.fsum(values) / len(values), 12)


def _natural(name: str) -> tuple[list[str | tuple[int, str]], str]:
    """Sort n2 before n10."""
    parts = re.split(r"0*([0-9]+)", name.casefold())
    return [(len(part), part) if i % 2 else part for i, part in enumerate(parts)], name


def _undirected(pairs: Iterable[tuple[str, str]], names: Sequence[str]) -> list[tuple[str, str]]:
    rank = {name: i for i, name in enumerate(names)}
    links = {(min(rank[a], rank[b]), max(rank[a], rank[b])) for a, b in pairs if a != b}
    return [(names[a], names[b]) for a, b in sorted(links)]
