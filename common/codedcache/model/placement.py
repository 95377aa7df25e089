"""Which packets each cache holds, and which caches each user reads."""

from bisect import bisect_left
from collections.abc import Iterable
from fractions import Fraction
from functools import cached_property

from codedcache import limits
from codedcache.errors import InputError
from codedcache.model.layout import Layout


class Placement:
    """K caches, each holding the same packets of every file.

    `packets` is how many equal packets a file has, or a `Layout`. User k reads the `access`
    caches k, k+1, … round the circle, so with the default of 1 each user has its own.

    >>> placement = Placement(3, [[1], [2], [3]], access=2)
    >>> placement.caches_of(3), placement.visible(3)
    ((3, 1), (1, 3))
    """

    def __init__(
        self, packets: int | Layout, caches: Iterable[Iterable[int]], access: int = 1
    ) -> None:
        self.layout = Layout.even(packets) if isinstance(packets, int) else packets
        self.caches = tuple(tuple(sorted(set(cache))) for cache in caches)
        self.access = access
        self.users = len(self.caches)
        self.packets = self.layout.packets
        limits.require_cache_point(self.users, 0, access)
        limits.require_packets(self.users, self.packets)
        for number, cache in enumerate(self.caches, 1):
            if cache and not 1 <= cache[0] <= cache[-1] <= self.packets:
                raise InputError(f"Cache {number} holds a packet outside 1 to {self.packets}.")

    def caches_of(self, user: int) -> tuple[int, ...]:
        """The caches that a user reads."""
        return tuple((user - 1 + step) % self.users + 1 for step in range(self.access))

    def readers_of(self, cache: int) -> tuple[int, ...]:
        """The users who read a cache."""
        return tuple((cache - 1 - step) % self.users + 1 for step in range(self.access))

    def visible(self, user: int) -> tuple[int, ...]:
        """The packets that a user finds in its caches, in rising order."""
        return self._visible[user - 1]

    def lacking(self, user: int) -> tuple[int, ...]:
        """The packets that a user must get from the broadcast, in rising order."""
        visible = set(self.visible(user))
        return tuple(packet for packet in range(1, self.packets + 1) if packet not in visible)

    @cached_property
    def cached_fraction(self) -> Fraction:
        """M/N: the fraction of the library that the fullest cache holds."""
        fullest, first = [Fraction(0)] * self.users, 1
        for fraction, packets in self.layout.parts:
            for at, cache in enumerate(self.caches):
                held = bisect_left(cache, first + packets) - bisect_left(cache, first)
                fullest[at] += fraction * held / packets
            first += packets
        return max(fullest)

    @cached_property
    def _visible(self) -> tuple[tuple[int, ...], ...]:
        if self.access == 1:
            return self.caches
        return tuple(
            tuple(sorted({packet for at in self.caches_of(user) for packet in self.caches[at - 1]}))
            for user in range(1, self.users + 1)
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Placement):
            return NotImplemented
        return (self.layout, self.caches, self.access) == (other.layout, other.caches, other.access)

    def __hash__(self) -> int:
        return hash((self.layout, self.caches, self.access))

    def __repr__(self) -> str:
        return f"<Placement of {self.packets} packets in {self.users} caches, access {self.access}>"
