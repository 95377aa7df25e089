"""Delivery for schemes whose codewords do not depend on the demands."""

from collections.abc import Iterable, Iterator, Mapping

from codedcache.model.codewords import Term

Group = list[tuple[int, int]]
"""The (user, packet) pairs that one codeword serves."""


def fill_in(groups: Iterable[Group], demands: Mapping[int, int]) -> Iterator[list[Term]]:
    """Name each user's file in each group, leaving out the users who did not ask."""
    for group in groups:
        yield [Term(demands[user], packet) for user, packet in group if user in demands]
