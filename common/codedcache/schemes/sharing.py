"""Memory sharing: a memory between two points, reached by giving each a part of every file."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from fractions import Fraction

import numpy as np

from codedcache.model.codewords import Codewords, Term
from codedcache.model.layout import Layout, Part
from codedcache.model.placement import Placement
from codedcache.model.plan import delivered_by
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
        caches = np.hstack([first.placement.held, second.placement.held])
        self.placement = Placement(Layout(tuple(parts)), caches, first.placement.access)

    def deliver(self, demands: Mapping[int, int]) -> Iterable[Iterable[Term]]:
        first, second = (delivered_by(one, demands) for one in (self._first, self._second))
        return Codewords.joined(first, replace(second, packets=second.packets + self._shift))

    @property
    def note(self) -> str:
        first, second = self._first.note, self._second.note
        how = first if first == second else f"First part: {first} Second part: {second}"
        return (
            f"Memory sharing: packets 1 to {self._shift} are {1 - self._weight} of each file,"
            f" and the rest are {self._weight}. {how}"
        ).strip()
