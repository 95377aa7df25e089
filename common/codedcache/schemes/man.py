"""The Maddah-Ali–Niesen scheme."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from math import comb

from codedcache import limits
from codedcache.model.codewords import Codewords, Term
from codedcache.model.placement import Placement
from codedcache.model.scheme import Scheme
from codedcache.schemes.parts.subsets import exchanges, holders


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
        self.placement = Placement(comb(users, cached), holders(users, cached))

    @cached_property
    def _shape(self) -> Codewords:
        return exchanges(self.placement.users, self._cached)

    def deliver(self, demands: Mapping[int, int]) -> Iterable[Iterable[Term]]:
        return self._shape.fill_in(demands)
