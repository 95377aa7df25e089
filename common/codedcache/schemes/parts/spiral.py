"""The spiral: groups of (user, packet) that can share a codeword under cyclic placement.

Here users and packets count from 0 and do not wrap. User u lacks packets u-1 … u-m, where
m = K - i, and a term's depth is u - p. The tightest term after (u, p) is (p + Γ, u), where
Γ = m + 1; repeating that step closes an orbit. docs/scheme.md gives the reasoning.
"""

from math import gcd

from codedcache.model.formulas import most_terms
from codedcache.schemes.parts.groups import Group

_Spot = tuple[int, int]


def fewest_groups(users: int, cached: int) -> list[Group]:
    """The fewest instantly decodable groups that serve every user."""
    if cached >= users:
        return []
    walk = _Walk(users, cached, most=users)
    spot: _Spot | None = (1, 0)
    while spot is not None:
        spot = _best_jump(walk, walk.orbit(spot))
    return walk.in_order()


def theorem1_groups(users: int, cached: int) -> list[Group]:
    """Exactly as many groups as the paper's Theorem 1 promises."""
    if cached >= users:
        return []
    walk = _Walk(users, cached, most_terms(users, cached))
    user, packet = 1, 0
    for depth in range(1, walk.gap // 2 + 1):
        orbits = gcd(users, depth if 2 * depth == walk.gap else walk.gap)
        for left in reversed(range(orbits)):
            user, packet = walk.orbit((user, packet))
            user, packet = user + 1, packet + bool(left)
    return walk.in_order()


class _Walk:
    """Cuts orbits into groups as it walks them."""

    def __init__(self, users: int, cached: int, most: int) -> None:
        self.users, self.gap, self.most = users, users - cached + 1, most
        self.groups: list[Group] = []
        self.unused = {depth: bytearray([1]) * users for depth in range(1, self.gap)}
        self._first: _Spot = (0, 0)

    def orbit(self, spot: _Spot) -> _Spot:
        """Walk from `spot` until the next term is used, and return that term."""
        users, (user, packet) = self.users, spot
        while (row := self.unused[user - packet])[packet % users]:
            row[packet % users] = 0
            if not self._joins(user, packet) or len(self.groups[-1]) == self.most:
                self.groups.append([])
                self._first = user, packet
            self.groups[-1].append((user % users + 1, packet % users + 1))
            user, packet = packet + self.gap, user
        return user, packet

    def in_order(self) -> list[Group]:
        """The groups by their shallowest term, which is the order of the paper's example."""
        return sorted(
            self.groups,
            key=lambda group: min(((user - at - 1) % self.users, at) for user, at in group),
        )

    def _joins(self, user: int, packet: int) -> bool:
        first_user, first_packet = self._first
        return (
            bool(self.groups)
            and user <= first_packet + self.users
            and packet + self.gap <= first_user + self.users
        )

    def first_unused(self, depth: int, spot: _Spot) -> _Spot | None:
        """The first unused term of this depth with neither coordinate before `spot`."""
        packet = max(spot[1], spot[0] - depth)
        ahead = (self.unused[depth] * 2).find(1, packet % self.users)
        if ahead < 0:
            return None
        packet += ahead - packet % self.users
        return packet + depth, packet

    def growth(self, spot: _Spot, most: int) -> int:
        """How large tight steps from `spot` let the open group grow, counting up to `most`."""
        size, (user, packet) = len(self.groups[-1]), spot
        while size < most and self._joins(user, packet):
            size += 1
            user, packet = packet + self.gap, user
        return min(size, most)


def _best_jump(walk: _Walk, spot: _Spot) -> _Spot | None:
    gap = walk.gap
    depth = next((depth for depth, row in walk.unused.items() if 1 in row), None)
    if depth is None:
        return None
    quotient, remainder = divmod(walk.users, gap)
    inner = max(depth, gap - depth) <= remainder
    pairs = [depth, depth + 1] if inner and 2 * (depth + 1) <= gap else [depth]
    most = 2 * quotient + inner
    choices = [
        (-walk.growth(start, most), pair, sum(start), start)
        for pair in pairs
        for candidate in (pair, gap - pair)
        if (start := walk.first_unused(candidate, spot)) is not None
    ]
    return min(choices)[-1]
