"""Where packets lie in the share of a file that a cache stores."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate

from codedcache.model.layout import Layout
from codedcache.support.ranges import Range, RangeSet


class Share:
    """What one cache stores of one file: its packets, joined in rising order."""

    def __init__(self, layout: Layout, size: int, packet_runs: Iterable[Range]) -> None:
        self.spans = list(
            RangeSet(
                (layout.span(size, first)[0], layout.span(size, stop - 1)[1])
                for first, stop in packet_runs
            )
        )
        self._starts = [start for start, _ in self.spans]
        self._positions = [0, *accumulate(stop - start for start, stop in self.spans)]
        self.size = self._positions[-1]

    def position(self, start: int, stop: int) -> int | None:
        """Where these bytes of the file begin in the share, or None if it lacks any of them."""
        at = bisect_right(self._starts, start) - 1
        if at < 0 or stop > self.spans[at][1]:
            return None
        return self._positions[at] + start - self._starts[at]

    def file_spans(self, start: int, stop: int) -> Iterator[Range]:
        """The bytes of the file that lie from `start` to `stop` of the share."""
        at = bisect_right(self._positions, start) - 1
        while start < stop:
            end = min(stop, self._positions[at + 1])
            shift = self._starts[at] - self._positions[at]
            yield start + shift, end + shift
            start, at = end, at + 1
