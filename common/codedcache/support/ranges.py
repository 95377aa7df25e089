"""Sets of integers kept as sorted half-open ranges: bytes of a file, or frame numbers."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence

Range = tuple[int, int]


class RangeSet:
    """
    >>> numbers = RangeSet([(0, 4), (4, 9)])
    >>> numbers.remove(2, 5)
    >>> list(numbers), numbers.size, 5 in numbers
    ([(0, 2), (5, 9)], 6, True)
    """

    def __init__(self, ranges: Iterable[Range] = ()) -> None:
        # Starts and stops alternate, so an odd position lies inside a range.
        self._edges: list[int] = []
        for start, stop in sorted(ranges):
            self.add(start, stop)

    def add(self, start: int, stop: int) -> None:
        self._paint(start, stop, outside=0)

    def remove(self, start: int, stop: int) -> None:
        self._paint(start, stop, outside=1)

    def _paint(self, start: int, stop: int, outside: int) -> None:
        if start < stop:
            left, right = bisect_left(self._edges, start), bisect_right(self._edges, stop)
            edges = ((start, left), (stop, right))
            self._edges[left:right] = [edge for edge, at in edges if at % 2 == outside]

    def within(self, start: int, stop: int) -> Iterator[Range]:
        at = bisect_right(self._edges, start) // 2 * 2
        while start < stop and at < len(self._edges) and self._edges[at] < stop:
            yield max(start, self._edges[at]), min(stop, self._edges[at + 1])
            at += 2

    @property
    def size(self) -> int:
        return sum(self._edges[1::2]) - sum(self._edges[::2])

    def __contains__(self, number: int) -> bool:
        return bisect_right(self._edges, number) % 2 == 1

    def __iter__(self) -> Iterator[Range]:
        edges = self._edges.copy()
        return zip(edges[::2], edges[1::2], strict=True)

    def __bool__(self) -> bool:
        return bool(self._edges)


def runs(numbers: Iterable[int]) -> list[Range]:
    """Rising numbers as half-open ranges."""
    found: list[Range] = []
    for number in numbers:
        if found and found[-1][1] == number:
            found[-1] = (found[-1][0], number + 1)
        else:
            found.append((number, number + 1))
    return found


def steps(start: int, stop: int, size: int) -> Iterator[Range]:
    """A range cut into pieces of at most `size`."""
    return ((at, min(at + size, stop)) for at in range(start, stop, size))


def listed(spans: Sequence[Range], most: int | None = None) -> str:
    """
    >>> listed([(1, 2), (4, 7), (9, 10)], most=2), listed([])
    ('1, 4-6, …', 'none')
    """
    items = [str(first) if stop == first + 1 else f"{first}-{stop - 1}" for first, stop in spans]
    return shortened(items, ", ", most) or "none"


def shortened(items: Sequence[str], separator: str, most: int | None) -> str:
    return separator.join([*items[:most], *(["…"] if most and len(items) > most else [])])
