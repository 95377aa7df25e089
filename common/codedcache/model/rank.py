"""The checker's second half: users whom single codewords do not serve, judged by rank."""

from collections.abc import Iterator, Mapping
from functools import reduce
from operator import xor
from typing import NamedTuple

import numpy as np

from codedcache.errors import PlanError
from codedcache.model.blocks import find_recipes
from codedcache.model.codewords import Codewords, Term
from codedcache.model.placement import Placement
from codedcache.support.vectors import Flags, Ints, spread


class Step(NamedTuple):
    codeword: int | None
    """Counted from 1, or None for an XOR that the user has cached."""
    terms: list[Term]
    left: list[Term]
    """What the user has not cached, in the XOR of this step and those before it."""


class Solution:
    """How one user gets the packets of `file` that `unserved` flags, from several XORs each."""

    def __init__(
        self, placement: Placement, words: Codewords, user: int, file: int, unserved: Flags
    ) -> None:
        caches = placement.caches_of(user) if placement.coded else ()
        stored = [placement.coded[cache - 1] for cache in caches]
        self._rows = rows = Codewords.joined(words, *stored) if stored else words
        self._sent, self._own = len(words), rows.files == file
        seen = placement.seen_patterns[
            placement.patterns_of(rows.files), user - 1, rows.packets - 1
        ]
        self._uncached = ~seen
        self._unknown = np.where(self._own, unserved[rows.packets], self._uncached)
        self.recipes = find_recipes(rows, self._unknown, file, np.flatnonzero(unserved))
        for packet in np.flatnonzero(unserved).tolist():
            if packet not in self.recipes:
                raise PlanError(
                    f"User {user} cannot decode packet {packet} of file {file}"
                    " from the codewords and its cache."
                )

    def needs(self) -> tuple[Ints, Ints]:
        """The codewords that it combines, and the term in them where each packet first stands."""
        used = np.unique([row for recipe in self.recipes.values() for row in recipe])
        words = used[used < self._sent]
        terms = spread(self._rows.starts[words], self._rows.counts[words])
        terms = terms[self._unknown[terms] & self._own[terms]]
        return words, terms[np.unique(self._rows.packets[terms], return_index=True)[1]]

    def steps(self, packet: int, sources: Mapping[int, int]) -> Iterator[Step]:
        """It starts where the packet stands, and goes on with whatever cancels most.

        `sources` has the codeword for each packet that the user gains from one alone.
        """
        unknowns = {row: self._uncached_in(row) for row in self.recipes[packet]}
        for term in reduce(xor, unknowns.values()):
            if term.packet != packet:
                unknowns[sources[term.packet]] = {term}
        wanted = reduce(xor, unknowns.values())
        left: set[Term] = set()
        while unknowns:
            row = max(unknowns, key=lambda row: len(unknowns[row] & (left ^ wanted)))
            left ^= unknowns.pop(row)
            yield Step(row + 1 if row < self._sent else None, [*self._rows[row]], sorted(left))

    def _uncached_in(self, row: int) -> set[Term]:
        flags = self._uncached[self._rows.starts[row] : self._rows.starts[row + 1]]
        return {term for term, flag in zip(self._rows[row], flags, strict=True) if flag}
