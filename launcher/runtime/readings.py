"""Tell the user how the nodes read their recordings, and where they do not fit together."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence

from sensemble.protocol.machine import Note
from sensemble.recording import Reading, duration, utc

_MOST_LINES = 12
_MOST_NAMED = 3
_DAY = 86_400
# A recording of unknown length is taken to end within this many seconds.
_LONGEST = 300 * _DAY


class Readings:
    """Holds the nodes' notes back until all have come, so that like ones share a line."""

    def __init__(self, nodes: int) -> None:
        self._nodes = nodes
        self._held: dict[str, Reading] = {}
        self._heard: set[str] = set()

    def add(self, note: Note) -> list[Note]:
        if note.node is not None and note.reading and note.node not in self._heard:
            self._heard.add(note.node)
            self._held[note.node] = note.reading
        return self.flush() if len(self._heard) >= self._nodes else []

    def flush(self) -> list[Note]:
        """Wait no longer. A node that comes later gets a line of its own."""
        held, self._held = dict(sorted(self._held.items())), {}
        self._nodes = 0
        lines = list(_lines(held))
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES:] = [f"other nodes read in {len(lines) - _MOST_LINES:,} more ways"]
        warnings = [*_misdated(held), *_mistuned(held)]
        return [Note(line) for line in lines] + [Note(text, warning=True) for text in warnings]


def _lines(readings: dict[str, Reading]) -> Iterator[str]:
    alike = defaultdict(list)
    for name, reading in readings.items():
        alike[reading.samples, reading.start_from, reading.dated].append(name)
    for names in alike.values():
        order = sorted(names, key=lambda name: readings[name].start)
        first, last = readings[order[0]], readings[order[-1]]
        line = f"{_listed(names)} {'read' if names[1:] else 'reads'} {first}"
        if last.when != first.when:
            line += f" or up to {duration(last.start - first.start)} later ({order[-1]})"
        yield line


def _misdated(readings: dict[str, Reading]) -> Iterator[str]:
    groups: list[list[str]] = []
    end = -math.inf
    for start, name in sorted((r.start, name) for name, r in readings.items() if r.dated):
        if start > end + _DAY:
            groups.append([])
        groups[-1].append(name)
        end = max(end, start + (readings[name].seconds or _LONGEST))
    if len(groups) < 2:
        return
    starts = {group[0]: readings[group[0]].start for group in groups}
    # Between equal numbers: a clock that has lost its date falls back, and none is in the future.
    right = max(groups, key=lambda g: (starts[g[0]] < time.time() + _DAY, len(g), starts[g[0]]))
    for group in [group for group in groups if group is not right][:_MOST_NAMED]:
        off = starts[group[0]] - starts[right[0]]
        yield (
            f"{_listed(group)} {'are' if group[1:] else 'is'} dated {utc(starts[group[0]])}, "
            f"{duration(abs(off))} {'after' if off > 0 else 'before'} the rest, which start at "
            f"{utc(starts[right[0]])}; they share no window. If that date is wrong, "
            "set the node's `start` to the right one"
        )


def _mistuned(readings: dict[str, Reading]) -> Iterator[str]:
    centres: defaultdict[tuple[float, float], dict[float, str]] = defaultdict(dict)
    for name, reading in readings.items():
        if reading.tuning:
            centres[reading.tuning[0]].setdefault(reading.tuning[1], name)
    for (low, high), tuned in centres.items():
        # A shift by a sliver of the band is a receiver's correction of its own crystal.
        if (top := max(tuned)) - (bottom := min(tuned)) > (high - low) / 20:
            yield (
                f"{tuned[bottom]} is tuned to {bottom / 1e6:.9g} MHz and {tuned[top]} to "
                f"{top / 1e6:.9g} MHz, so band [{low:g}, {high:g}] is a different radio frequency "
                "at each; give `band` in radio-frequency hertz, such as "
                f"[{bottom + low:.12g}, {bottom + high:.12g}]"
            )


def _listed(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMED + 1:
        names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
