"""Which windows are coded together."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Frames:
    """Every `span` windows are cut into `count` frames, as nearly equal as can be."""

    span: int = 1
    count: int = 1

    @property
    def shortest(self) -> int:
        return self.span // self.count

    @property
    def longest(self) -> int:
        return -(-self.span // self.count)

    def around(self, window: int) -> range:
        """The frame that holds this window."""
        index = self._index(window)
        return range(self._start(index), self._start(index + 1))

    def cuts(self, windows: range) -> list[int]:
        """Where the frames of these windows start, and the last stops, counted from the first."""
        inner = range(self._index(windows.start) + 1, self._index(windows.stop - 1) + 1)
        return [0, *(self._start(index) - windows.start for index in inner), len(windows)]

    def _index(self, window: int) -> int:
        return ((window + 1) * self.count - 1) // self.span

    def _start(self, index: int) -> int:
        return index * self.span // self.count
