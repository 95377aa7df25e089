"""Memory sharing: a memory between two points, reached by giving each a part of every file."""

from collections.abc import Iterable, Mapping
from fractions import Fraction

from codedcache.model.codewords import Term
from codedcache.model.layout import Layout, Part
from codedcache.model.placement import Placement
from codedcache.model.scheme import Scheme


class SharedScheme(Scheme):
    """The last `weight` of each file uses `second`, and the rest uses `first`."""

    def __init__(self, first: Scheme, second: Scheme, weight: Fraction) -> None:
        self.name, self.trims_repeats = first.name, first.trims_repeats
        self._first, self._second, self._weight = first, second, weight
        self._shift = first.placement.packets
        parts = (
            Part(fraction * share, packets)
            for scheme, share in ((first, 1 - weight), (second, weight))
            for fraction, packets in scheme.placement.layout.parts
        )
        caches = (
            [*low, *(packet + self._shift for packet in high)]
            for low, high in zip(first.placement.caches, second.placement.caches, strict=True)
        )
        self.placement = Placement(Layout(tuple(parts)), caches, first.placement.access)

    def deliver(self, demands: Mapping[int, int]) -> Iterable[Iterable[Term]]:
        yield from self._first.deliver(demands)
        for word in self._second.deliver(demands):
            yield [Term(file, packet + self._shift) for file, packet in word]

    @property
    def note(self) -> str:
        first, second = self._first.note, self._second.note
        how = first if first == second else f"First part: {first} Second part: {second}"
        return (
            f"Memory sharing: packets 1 to {self._shift} are {1 - self._weight} of each file,"
            f" and the rest are {self._weight}. {how}"
        ).strip()
