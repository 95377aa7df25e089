"""A plan's shape: its codewords with each file named after the first user who wants it.

Caches hold the same packets of every file, so plans of one shape decode alike. The checker's
verdict on a shape, and whatever else is worked out from it, serves every plan that has it.
"""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from zlib_ng.zlib_ng import crc32

from codedcache.model.checker import Gains, find_gains
from codedcache.model.codewords import Codewords
from codedcache.model.placement import Placement
from codedcache.support.vectors import Ints


@dataclass(frozen=True, eq=False)
class Shape:
    placement: Placement
    words: Codewords
    gains: Gains

    def gains_in(self, first: int, stop: int) -> Gains:
        """Those from the codewords `first` up to `stop`."""
        terms, users = self.gains
        cut = slice(*np.searchsorted(terms, self.words.starts[[first, stop]].astype(terms.dtype)))
        return Gains(terms[cut], users[cut])

    @cached_property
    def rate(self) -> Fraction:
        layout, words = self.placement.layout, self.words
        if len(layout.parts) == 1:
            return Fraction(len(words), layout.packets)
        fractions = [part.fraction / part.packets for part in layout.parts]
        distinct = sorted(set(fractions))
        ranks = np.repeat([*map(distinct.index, fractions)], [one.packets for one in layout.parts])
        longest = np.maximum.reduceat(ranks[words.packets - 1], words.starts[:-1][words.counts > 0])
        counts = np.bincount(longest).tolist()
        return sum((distinct[rank] * count for rank, count in enumerate(counts)), Fraction(0))


_in_use: WeakValueDictionary[tuple[object, ...], Shape] = WeakValueDictionary()
_lock = threading.Lock()


def checked_shape(
    placement: Placement, demands: Mapping[int, int], codewords: Codewords
) -> tuple[Shape, Ints]:
    """The shape, and the file for each of its names. One that is still in use is not made again."""
    words, wants, files = _named(placement.users, demands, codewords)
    arrays = words.starts, words.files, words.packets
    key = id(placement), wants.tobytes(), *(crc32(np.ascontiguousarray(a).data) for a in arrays)
    with _lock:
        known = _in_use.get(key)
    if known and all(
        map(np.array_equal, arrays, (known.words.starts, known.words.files, known.words.packets))
    ):
        return known, files
    shape = Shape(placement, words, find_gains(placement, words, wants, files))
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
