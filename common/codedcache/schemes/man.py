"""The Maddah-Ali–Niesen scheme."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from math import comb

from codedcache import limits
from codedcache.model.codewords import Term
from codedcache.model.placement import Placement
from codedcache.model.scheme import Scheme
from codedcache.schemes.parts.groups import fill_in


class ManScheme(Scheme):
    """A packet for each set of i users, who cache it, and a codeword for each set of i + 1.

    >>> from codedcache import make_plan
    >>> plan = make_plan(ManScheme(users=6, cached=4))
    >>> plan.placement.packets, str(plan.rate)
    (15, '2/5')
    """

    name = "man"

    def __init__(self, users: int, cached: int) -> None:
        limits.require_cache_point(users, cached)
        limits.require_packets(users, comb(users, cached))
        self._cached = cached
        # A set of users is a bit mask here, with bit k for user k.
        self._bits = [1 << user for user in range(1, users + 1)]
        self._packets: dict[int, int] = {}
        caches: dict[int, list[int]] = {bit: [] for bit in self._bits}
        for packet, holders in enumerate(combinations(self._bits, cached), 1):
            self._packets[sum(holders)] = packet
            for bit in holders:
                caches[bit].append(packet)
        self.placement = Placement(len(self._packets), caches.values())

    def deliver(self, demands: Mapping[int, int]) -> Iterable[Iterable[Term]]:
        parties = ((sum(bits), bits) for bits in combinations(self._bits, self._cached + 1))
        groups = (
            [(bit.bit_length() - 1, self._packets[party ^ bit]) for bit in bits]
            for party, bits in parties
        )
        return fill_in(groups, demands)
