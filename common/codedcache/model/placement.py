"""Which packets each cache holds, and which caches each user reads."""

from collections.abc import Iterable
from fractions import Fraction
from functools import cached_property

import numpy as np

from codedcache import limits
from codedcache.errors import InputError
from codedcache.model.layout import Layout
from codedcache.support.vectors import Flags


class Placement:
    """K caches, each holding the same packets of every file.

    `packets` is how many equal packets a file has, or a `Layout`. A cache is its packets' numbers,
    or an array with a flag for each packet. User k reads the `access` caches k, k+1, … round the
    circle, so with the default of 1 each user has its own.

    >>> placement = Placement(3, [[1], [2], [3]], access=2)
    >>> placement.caches_of(3), placement.visible(3)
    ((3, 1), (1, 3))
    """

    def __init__(
        self, packets: int | Layout, caches: Iterable[Iterable[int]], access: int = 1
    ) -> None:
        self.layout = Layout.even(packets) if isinstance(packets, int) else packets
        self.access = access
        self.packets = self.layout.packets
        rows = list(caches)
        self.users = len(rows)
        limits.require_cache_point(self.users, 0, access)
        limits.require_packets(self.users, self.packets)
        self.held: Flags = np.zeros((self.users, self.packets), np.bool_)
        """Whether cache c holds packet p, at [c - 1, p - 1]."""
        for at, cache in enumerate(rows):
            numbers = cache if isinstance(cache, np.ndarray) else np.array(list(cache))
            if numbers.dtype == np.bool_ and numbers.shape == (self.packets,):
                self.held[at] = numbers
            elif ((numbers < 1) | (numbers > self.packets)).any():
                raise InputError(f"Cache {at + 1} holds a packet outside 1 to {self.packets}.")
            else:
                self.held[at, numbers.astype(np.int64) - 1] = True

    @cached_property
    def caches(self) -> tuple[tuple[int, ...], ...]:
        """The packets in each cache, in rising order."""
        return tuple(map(_numbers, self.held))

    @cached_property
    def seen(self) -> Flags:
        """Whether user k finds packet p in its caches, at [k - 1, p - 1]."""
        seen, span = self.held, 1
        while span < self.access:
            step = min(span, self.access - span)
            seen, span = seen | np.roll(seen, -step, axis=0), span + step
        return seen

    def caches_of(self, user: int) -> tuple[int, ...]:
        """The caches that a user reads."""
        return tuple((user - 1 + step) % self.users + 1 for step in range(self.access))

    def readers_of(self, cache: int) -> tuple[int, ...]:
        """The users who read a cache."""
        return tuple((cache - 1 - step) % self.users + 1 for step in range(self.access))

    def visible(self, user: int) -> tuple[int, ...]:
        """The packets that a user finds in its caches, in rising order."""
        return _numbers(self.seen[user - 1])

    def lacking(self, user: int) -> tuple[int, ...]:
        """The packets that a user must get from the broadcast, in rising order."""
        return _numbers(~self.seen[user - 1])

    @cached_property
    def cached_fraction(self) -> Fraction:
        """M/N: the fraction of the library that the fullest cache holds."""
        fractions, first = [Fraction(0)] * self.users, 0
        for fraction, packets in self.layout.parts:
            counts = np.count_nonzero(self.held[:, first : first + packets], axis=1).tolist()
            fractions = [a + fraction * b / packets for a, b in zip(fractions, counts, strict=True)]
            first += packets
        return max(fractions)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Placement):
            return NotImplemented
        alike = (self.layout, self.access) == (other.layout, other.access)
        return alike and np.array_equal(self.held, other.held)

    def __hash__(self) -> int:
        return hash((self.layout, np.packbits(self.held).tobytes(), self.access))

    def __repr__(self) -> str:
        return f"<Placement of {self.packets} packets in {self.users} caches, access {self.access}>"


def _numbers(flags: Flags) -> tuple[int, ...]:
    return tuple((np.flatnonzero(flags) + 1).tolist())
