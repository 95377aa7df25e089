"""Which lost frames to XOR together.

A user can rebuild any piece of a codeword that it has decoded, and keeps the bundles that it gets.
So one XOR of several frames repairs many users at once, provided that each of them lacks only one
of those frames.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from codedcache.support.ranges import Range


def combine_losses(
    lost: Mapping[int, list[Range]],
    most_frames: int,
    sent_to: Mapping[int, Iterable[int]] | None = None,
) -> list[tuple[list[int], list[int]]]:
    """Sets of frames to XOR, each in rising order and with the users that it repairs.

    `sent_to` has the users who could cancel each frame, where that is not everyone.

    >>> combine_losses({1: [(3, 5)], 2: [(4, 5), (7, 8)]}, most_frames=8)
    [([3, 7], [1, 2]), ([4], [1, 2])]
    """
    losers: dict[int, int] = defaultdict(int)
    for user, spans in lost.items():
        for span in spans:
            for frame in range(*span):
                losers[frame] |= 1 << user

    # First fit, starting with the frames that most users lost, which are the hardest to place.
    sets: list[list[int]] = []
    served: list[int] = []
    common: list[int] = []
    next_free: dict[tuple[int, int], int] = defaultdict(int)
    for frame in sorted(losers, key=lambda frame: (-losers[frame].bit_count(), frame)):
        users = losers[frame]
        able = -1 if sent_to is None else sum(1 << user for user in sent_to[frame])
        at = next_free[users, able]
        while at < len(sets) and (
            served[at] & (users | ~able) or users & ~common[at] or len(sets[at]) >= most_frames
        ):
            at += 1
        if at == len(sets):
            sets.append([])
            served.append(0)
            common.append(-1)
        sets[at].append(frame)
        served[at] |= users
        common[at] &= able
        next_free[users, able] = at + 1
    return sorted(
        (sorted(frames), _members(users)) for frames, users in zip(sets, served, strict=True)
    )


def _members(users: int) -> list[int]:
    """The numbers of a mask's set bits, in rising order."""
    found = []
    while users:
        lowest = users & -users
        found.append(lowest.bit_length() - 1)
        users ^= lowest
    return found
