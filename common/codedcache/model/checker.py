"""The one judge of plans. It knows placements and demands, and nothing of any scheme."""

from collections.abc import Iterable, Iterator, Mapping

from codedcache.errors import PlanError
from codedcache.model.placement import Placement
from codedcache.model.scheme import Codeword


def check_plan(
    placement: Placement, demands: Mapping[int, int], codewords: Iterable[Codeword]
) -> None:
    """Raise `PlanError` unless every user decodes each packet it lacks from a single codeword."""
    for _ in replay(placement, demands, codewords):
        pass


def replay(
    placement: Placement, demands: Mapping[int, int], codewords: Iterable[Codeword]
) -> Iterator[list[int]]:
    """Play the broadcast, and yield who gains each term of each codeword.

    A set of users is an integer with bit k set for user k, which keeps K = 1000 quick.
    """
    wanting: dict[int, int] = {}
    lacking = dict.fromkeys(range(1, placement.packets + 1), 0)
    for user, file in demands.items():
        bit = 1 << user
        wanting[file] = wanting.get(file, 0) | bit
        for packet in placement.lacking(user):
            lacking[packet] |= bit
    unserved = dict(lacking)

    for number, codeword in enumerate(codewords, 1):
        if len(set(codeword)) < len(codeword):
            raise PlanError(f"Codeword {number} names a term twice, which cancels it.")
        lack_one = lack_more = 0
        for file, packet in codeword:
            if file not in wanting:
                raise PlanError(f"Codeword {number} names file {file}, which no user asked for.")
            if packet not in lacking:
                raise PlanError(f"Codeword {number} names packet {packet}, which does not exist.")
            lack_more |= lack_one & lacking[packet]
            lack_one |= lacking[packet]
        gains = [wanting[file] & unserved[packet] & ~lack_more for file, packet in codeword]
        for (_, packet), users in zip(codeword, gains, strict=True):
            unserved[packet] ^= users
        yield gains

    for packet, users in unserved.items():
        if users:
            user = members(users)[0]
            raise PlanError(
                f"User {user} cannot decode packet {packet} of file {demands[user]}"
                " from any one codeword and its cache."
            )


def members(users: int) -> list[int]:
    """The users in a set from `replay`, in rising order."""
    found = []
    while users:
        lowest = users & -users
        found.append(lowest.bit_length() - 1)
        users ^= lowest
    return found
