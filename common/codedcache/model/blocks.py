"""Elimination over GF(2): which XORs combine to each packet that a user wants."""

from itertools import pairwise

import numpy as np

from codedcache import limits
from codedcache.errors import PlanError
from codedcache.model.codewords import Codewords, term_keys
from codedcache.support.vectors import Flags, Ints

_PRUNINGS = 16


class BlockTooLargeError(PlanError):
    pass


def find_recipes(
    rows: Codewords, unknown: Flags, file: int, packets: Ints, *, limited: bool = True
) -> dict[int, list[int]]:
    """For each of these packets that can be had, the rows whose XOR leaves only it unknown.

    Rows are sparse sets, so blocks that share no unknown term never meet.

    >>> rows = Codewords.of([[(1, 1), (2, 1)], [(2, 1), (2, 2)], [(1, 3), (2, 3)]])
    >>> find_recipes(rows, rows.packets != 2, 1, np.array([1, 3]))
    {1: [0, 1]}
    """
    keys = np.concatenate([term_keys(file, packets), rows.keys[unknown]])
    numbers: Ints = np.unique(keys, return_inverse=True)[1]
    targets, is_target = numbers[: len(packets)], np.zeros(len(numbers), np.bool_)
    is_target[targets] = True
    owners, numbers = _without_dead_ends(rows.owners[unknown], numbers[len(packets) :], is_target)
    # Rare unknowns are eliminated first, which keeps rows short, and wanted ones last.
    uses = np.bincount(numbers, minlength=len(is_target))
    turns = np.lexsort((uses, is_target)).argsort()
    system = _Echelon(limits.MAX_ELIMINATION if limited else np.inf)
    flat, edges = turns[numbers].tolist(), np.flatnonzero(np.diff(owners, prepend=-1, append=-1))
    for row, (first, stop) in zip(
        owners[edges[:-1]].tolist(), pairwise(edges.tolist()), strict=True
    ):
        system.add(set(flat[first:stop]), row)
    solved = (system.reduced({turn}, set()) for turn in turns[targets].tolist())
    return {
        packet: sorted(used)
        for packet, (rest, used) in zip(packets.tolist(), solved, strict=True)
        if not rest
    }


def _without_dead_ends(owners: Ints, numbers: Ints, is_target: Flags) -> tuple[Ints, Ints]:
    """A row with an unwanted unknown that no other row has is in no recipe."""
    for _ in range(_PRUNINGS):
        lone = ((np.bincount(numbers, minlength=len(is_target)) == 1) & ~is_target)[numbers]
        if not lone.any():
            break
        alive = (np.bincount(owners[lone], minlength=owners[-1] + 1) == 0)[owners]
        owners, numbers = owners[alive], numbers[alive]
    return owners, numbers


class _Echelon:
    def __init__(self, allowance: float) -> None:
        self._allowance = allowance
        self._pivots: dict[int, tuple[set[int], set[int]]] = {}
        """By its lowest unknown: a vector, and the rows that went into it."""

    def add(self, unknowns: set[int], row: int) -> None:
        unknowns, rows = self.reduced(unknowns, {row})
        if unknowns:
            self._pivots[min(unknowns)] = unknowns, rows

    def reduced(self, unknowns: set[int], rows: set[int]) -> tuple[set[int], set[int]]:
        while unknowns and (pivot := self._pivots.get(min(unknowns))):
            self._allowance -= len(unknowns) + len(pivot[0]) + len(pivot[1])
            if self._allowance < 0:
                raise BlockTooLargeError(
                    "A user's blocks are too large to solve: elimination would XOR more than"
                    f" {limits.MAX_ELIMINATION:,} terms."
                )
            unknowns ^= pivot[0]
            rows ^= pivot[1]
        return unknowns, rows
