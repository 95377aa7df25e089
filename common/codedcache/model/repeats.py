"""Savings that appear when several users want the same file."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from math import prod

from codedcache.model.codewords import Codeword, Term
from codedcache.model.placement import Placement

_HEADER_BYTES = 32
"""What a frame costs beside its payload and its terms, which take a byte for each seven bits."""


def plain_multicast(placement: Placement, demands: Mapping[int, int]) -> tuple[Codeword, ...]:
    """Each packet that some user lacks, alone and once."""
    packets: dict[int, set[int]] = defaultdict(set)
    for user, file in demands.items():
        packets[file].update(placement.lacking(user))
    return tuple((Term(file, packet),) for file in packets for packet in sorted(packets[file]))


def trim_repeats(
    placement: Placement,
    demands: Mapping[int, int],
    codewords: Sequence[Codeword],
    sizes: Mapping[int, int] | None,
) -> tuple[tuple[Codeword, ...], str]:
    """A valid plan less what is already served, or plain multicast if that sends fewer bytes."""
    trimmed = _drop_served(placement, demands, codewords)
    # A term left alone reaches everyone who wants it, so it may spare earlier codewords too.
    if any(len(word) == 1 for word in trimmed):
        trimmed = _drop_served(placement, demands, sorted(trimmed, key=lambda word: len(word) > 1))
    plain = plain_multicast(placement, demands)

    layout = placement.layout
    if sizes is None:
        even = prod(part.fraction.denominator * part.packets for part in layout.parts) << 32
        sizes = dict.fromkeys(demands.values(), even)
    length = {term: layout.length(sizes[term.file], term.packet) for (term,) in plain}

    def cost(words: Iterable[Codeword]) -> tuple[int, int]:
        payload = headers = 0
        for word in words:
            if longest := max(length[term] for term in word):
                payload += longest
                headers += _HEADER_BYTES + sum(
                    -(-n.bit_length() // 7) for term in word for n in term
                )
        return payload, payload + headers

    if any(ours > theirs for ours, theirs in zip(cost(trimmed), cost(plain), strict=True)):
        return plain, "Demands repeat so much that sending each lacking packet once costs least."
    return trimmed, "Demands repeat, so terms that were already served are left out."


def _drop_served(
    placement: Placement, demands: Mapping[int, int], codewords: Iterable[Codeword]
) -> tuple[Codeword, ...]:
    # Sets of users are bit masks.
    fans: dict[int, int] = defaultdict(int)
    holders: dict[int, int] = defaultdict(int)
    for user, file in demands.items():
        fans[file] |= 1 << user
        for packet in placement.visible(user):
            holders[packet] |= 1 << user
    has = defaultdict(int, holders)

    def served(word: Codeword) -> list[int]:
        hold_the_rest = [-1]
        for term in reversed(word):
            hold_the_rest.append(hold_the_rest[-1] & holders[term.packet])
        hold_earlier, found = -1, []
        for (file, packet), hold_later in zip(word, hold_the_rest[-2::-1], strict=True):
            found.append(fans[file] & ~has[packet] & hold_earlier & hold_later)
            hold_earlier &= holders[packet]
        return found

    kept = []
    for word in codewords:
        if useful := tuple(term for term, users in zip(word, served(word), strict=True) if users):
            for term, users in zip(useful, served(useful), strict=True):
                has[term.packet] |= users
            kept.append(useful)
    return tuple(kept)
