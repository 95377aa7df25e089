"""A plan's shape: its codewords with each file named after the first user who wants it.

Where caches hold the same packets of every file, plans of one shape decode alike. The checker's
verdict on a shape, and whatever else is worked out from it, then serves every plan that has it.
"""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from zlib_ng.zlib_ng import crc32

from codedcache.model.checker import Gains, Verdict, judge
from codedcache.model.codewords import Codewords
from codedcache.model.placement import Placement
from codedcache.support.vectors import Ints


class Combined(NamedTuple):
    """Each codeword that is in a block, with each user who XORs it with others, in order."""

    words: Ints
    users: Ints

    def by_codeword(self, first: int, stop: int) -> list[list[int]]:
        found: list[list[int]] = [[] for _ in range(first, stop)]
        for word, user in zip(self.words.tolist(), self.users.tolist(), strict=True):
            found[word - first].append(user)
        return found


@dataclass(frozen=True, eq=False)
class Shape:
    placement: Placement
    words: Codewords
    verdict: Verdict

    @property
    def gains(self) -> Gains:
        return self.verdict.gains

    def gains_in(self, first: int, stop: int) -> Gains:
        """Those from the codewords `first` up to `stop`."""
        terms, users = self.gains
        cut = slice(*np.searchsorted(terms, self.words.starts[[first, stop]].astype(terms.dtype)))
        return Gains(terms[cut], users[cut])

    @cached_property
    def combined(self) -> Combined:
        blocks, none = self.verdict.blocks, np.zeros(0, np.int64)
        words = np.concatenate([none, *blocks.values()])
        users = np.repeat(np.array(list(blocks), np.uint16), [len(one) for one in blocks.values()])
        order = np.lexsort((users, words))
        return Combined(words[order], users[order])

    def combined_in(self, first: int, stop: int) -> Combined:
        words, users = self.combined
        cut = slice(*np.searchsorted(words, [first, stop]))
        return Combined(words[cut], users[cut])

    @cached_property
    def rate(self) -> Fraction:
        layout, words = self.placement.layout, self.words
        if len(layout.parts) == 1:
            return Fraction(len(words), layout.packets)
        fractions = [part.fraction / part.packets for part in layout.parts]
        distinct = sorted(set(fractions))
        ranks = np.repeat([*map(distinct.index, fractions)], [one.packets for one in layout.parts])
        counts = np.bincount(words.longest(ranks[words.packets - 1])).tolist()
        return sum((distinct[rank] * count for rank, count in enumerate(counts)), Fraction(0))


_in_use: WeakValueDictionary[tuple[object, ...], Shape] = WeakValueDictionary()
_lock = threading.Lock()


def checked_shape(
    placement: Placement, demands: Mapping[int, int], codewords: Codewords
) -> tuple[Shape, Ints]:
    """The shape, and the file for each of its names. One that is still in use is not made again."""
    words, wants, files = _named(placement.users, demands, codewords)
    arrays = words.starts, words.files, words.packets
    checksums = (crc32(np.ascontiguousarray(one).data) for one in arrays)
    key = id(placement), wants.tobytes(), placement.is_uniform or files.tobytes(), *checksums
    with _lock:
        known = _in_use.get(key)
    if known and all(
        map(np.array_equal, arrays, (known.words.starts, known.words.files, known.words.packets))
    ):
        return known, files
    shape = Shape(placement, words, judge(placement, words, wants, files))
    with _lock:
        _in_use[key] = shape
    return shape, files


def _named(
    users: int, demands: Mapping[int, int], codewords: Codewords
) -> tuple[Codewords, Ints, Ints]:
    """A file that nobody wants gets a name after the last user's."""
    names: dict[int, int] = {}
    wants = np.zeros(users, np.int32)
    for user, file in sorted(demands.items()):
        wants[user - 1] = names.setdefault(file, user)
    lowest, highest = int(codewords.files.min(initial=0)), int(codewords.files.max(initial=0))
    numbers: Ints
    if lowest < 0 or highest >= 1 << 16:
        found, numbers = np.unique(codewords.files, return_inverse=True)
    else:
        found, numbers = np.arange(highest + 1), codewords.files
    lookup = np.zeros(len(found), np.int32)
    wanted = np.flatnonzero(np.isin(found, list(names)))
    lookup[wanted] = [names[file] for file in found[wanted].tolist()]
    named = lookup[numbers]
    if not named.all():
        unwanted = np.unique(numbers[named == 0])
        lookup[unwanted] = np.arange(len(unwanted)) + users + 1
        names |= zip(found[unwanted].tolist(), lookup[unwanted].tolist(), strict=True)
        named = lookup[numbers]
    files = np.zeros(max(users, *names.values(), 0) + 1, np.int32)
    files[list(names.values())] = list(names)
    return Codewords(codewords.starts, named, codewords.packets), wants, files
