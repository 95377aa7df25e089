"""Plans: a scheme's codewords for some demands, accepted by the checker."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property

from codedcache import limits
from codedcache.errors import InputError, PlanError
from codedcache.model.checker import check_plan, members, replay
from codedcache.model.placement import Placement
from codedcache.model.repeats import trim_repeats
from codedcache.model.scheme import Codeword, Scheme, Term, blamed_on

Demands = Sequence[int | None] | Mapping[int, int]


@dataclass(frozen=True)
class Plan:
    """Codewords that serve these demands. One that does not cannot be constructed."""

    placement: Placement
    demands: Mapping[int, int]
    codewords: tuple[Codeword, ...] = field(repr=False)
    note: str = ""

    def __post_init__(self) -> None:
        check_plan(self.placement, self.demands, self.codewords)

    @property
    def transmissions(self) -> int:
        return len(self.codewords)

    @cached_property
    def rate(self) -> Fraction:
        """How many files' worth the codewords come to, for files of one size."""
        layout = self.placement.layout
        if len(layout.parts) == 1:
            return Fraction(self.transmissions, layout.packets)
        fractions = [layout.fraction(packet) for packet in range(1, layout.packets + 1)]
        distinct = sorted(set(fractions))
        ranks = [distinct.index(fraction) for fraction in fractions]
        longest = Counter(max(ranks[term.packet - 1] for term in word) for word in self.codewords)
        return sum((distinct[rank] * count for rank, count in longest.items()), Fraction(0))

    def receivers(self) -> Iterator[list[list[int]]]:
        """For each codeword, for each of its terms, the users who gain that term."""
        for gains in replay(self.placement, self.demands, self.codewords):
            yield [members(users) for users in gains]


def make_plan(
    scheme: Scheme, demands: Demands | None = None, sizes: Mapping[int, int] | None = None
) -> Plan:
    """Plan a delivery.

    `demands` lists each user's file, with None for a user who asks for nothing, or maps users to
    files. By default user k wants file k. `sizes` maps files to their bytes, so that repeated
    demands are weighed by what they really cost; without it, files count as equal.

    >>> from codedcache import CyclicScheme
    >>> plan = make_plan(CyclicScheme(users=6, cached=4))
    >>> plan.transmissions, str(plan.rate), [tuple(term) for term in plan.codewords[0]]
    (3, '1/2', [(2, 1), (4, 2), (5, 4), (1, 5)])
    """
    placement = scheme.placement
    wanted = _by_user(demands, placement.users)
    repeats = len(set(wanted.values())) < len(wanted)
    with blamed_on(getattr(scheme, "name", type(scheme).__name__)):
        codewords, note = _codewords(scheme, wanted), scheme.note
        if repeats and not scheme.trims_repeats and any(len(word) > 1 for word in codewords):
            note = f"{note} This scheme's plan is not trimmed for repeated demands.".strip()
        plan = Plan(placement, wanted, codewords, note)
    if repeats and scheme.trims_repeats:
        codewords, trimmed = trim_repeats(placement, wanted, codewords, sizes)
        return Plan(placement, wanted, codewords, f"{note} {trimmed}".strip())
    return plan


def _codewords(scheme: Scheme, demands: Mapping[int, int]) -> tuple[Codeword, ...]:
    delivered = scheme.deliver(demands)
    if not isinstance(delivered, Iterable):
        raise PlanError("A scheme's `deliver` must yield or return its codewords.")
    words = (
        tuple(term if type(term) is Term else Term(*term) for term in word) for word in delivered
    )
    return tuple(word for word in words if word)


def default_demands(users: int, files: int) -> list[int]:
    """User k wants file k, wrapping at the last file."""
    return [user % files + 1 for user in range(users)]


def _by_user(demands: Demands | None, users: int) -> dict[int, int]:
    if demands is None:
        demands = default_demands(users, users)
    if not isinstance(demands, Mapping):
        if len(demands) != users:
            raise InputError(f"Give one demand for each of the {users} users, not {len(demands)}.")
        demands = {user: file for user, file in enumerate(demands, 1) if file is not None}
    for user, file in demands.items():
        limits.require_between("A user's number", user, 1, users)
        limits.require_between(f"The file that user {user} wants", file, 1, limits.MAX_FILES)
    return dict(sorted(demands.items()))
