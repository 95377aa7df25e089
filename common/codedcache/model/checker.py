"""The one judge of plans. It knows placements and demands, and nothing of any scheme."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from codedcache.errors import PlanError
from codedcache.model.codewords import Codewords, Table
from codedcache.model.placement import Placement
from codedcache.support.vectors import Ints, Masks, masks_of

_NEVER = np.iinfo(np.int32).max
_USER_BITS = 16


class Gains(NamedTuple):
    """Each user with each term that first brings it a packet, in the order of the terms."""

    terms: Ints
    users: Ints


def find_gains(placement: Placement, words: Codewords, wants: Ints, files: Ints) -> Gains:
    """Play the broadcast, and raise `PlanError` unless every user gets all that it lacks.

    `words` and `wants` have names in place of files, and `files` has the file for each name.
    User k wants `wants[k - 1]`, which is 0 if it did not ask.
    """
    _require_sound_terms(placement, words, wants, files)
    users, packets = placement.users, placement.packets
    lacks = np.zeros((users, packets + 1), np.bool_)
    lacks[wants > 0, 1:] = ~placement.seen[wants > 0]
    # Users go 64 at a time, as the bits of a mask.
    lacking, fans = masks_of(lacks), masks_of(wants[:, None] == np.arange(len(files)))
    unserved = lacking.copy()
    source = np.full((users, packets + 1), _NEVER, np.int32)

    for first, stop in words.batches():
        table = words.table(first, stop)
        terms = words.starts[first:stop] + np.arange(len(table.files))[:, None]
        for group in range(len(lacking)):
            gains = _decodable(table, lacking[group], fans[group]) & unserved[group][table.packets]
            cells = np.flatnonzero(gains)
            gains, gained = gains.ravel()[cells], table.packets.ravel()[cells]
            np.bitwise_and.at(unserved[group], gained, ~gains)
            for at, bit in _bits(gains):
                places = (64 * group + bit) * (packets + 1) + gained[at]
                np.minimum.at(source.ravel(), places, terms.ravel()[cells[at]].astype(np.int32))

    if unserved.any():
        packet = int(unserved.any(axis=0).argmax())
        user = int((lacks[:, packet] & (source[:, packet] == _NEVER)).argmax())
        raise PlanError(
            f"User {user + 1} cannot decode packet {packet} of file {files[wants[user]]}"
            " from any one codeword and its cache."
        )
    keys = source[lacks].astype(np.int64)
    keys <<= _USER_BITS
    keys |= np.repeat(np.arange(1, users + 1, dtype=np.uint16), lacks.sum(axis=1))
    keys.sort()
    return Gains((keys >> _USER_BITS).astype(np.int32), keys.astype(np.uint16))


def _decodable(table: Table, lacking: Masks, fans: Masks) -> Masks:
    """For each term, the users who want its file and lack no other term of its codeword."""
    lack = lacking[table.packets]
    lack_two = np.bitwise_or.reduce(np.bitwise_or.accumulate(lack[:-1]) & lack[1:])
    found: Masks = lack & fans[table.files] & ~lack_two
    return found


def _bits(masks: Masks) -> Iterator[tuple[Ints, Ints]]:
    """Every set bit, as indexes into `masks` and bit numbers, in as many turns as one mask has."""
    at = np.arange(len(masks))
    while len(at):
        rest = masks & (masks - np.uint64(1))
        yield at, np.frexp((masks ^ rest).astype(np.float64))[1].astype(np.int64) - 1
        at, masks = at[rest != 0], rest[rest != 0]


def _require_sound_terms(placement: Placement, words: Codewords, wants: Ints, files: Ints) -> None:
    def refusal(term: int, what: str) -> PlanError:
        return PlanError(f"Codeword {words.words_of(np.array([term]))[0] + 1} names {what}.")

    if (unwanted := ~np.isin(np.arange(len(files)), wants)[words.files]).any():
        term = int(unwanted.argmax())
        raise refusal(term, f"file {files[words.files[term]]}, which no user asked for")
    if (unknown := (words.packets < 1) | (words.packets > placement.packets)).any():
        term = int(unknown.argmax())
        raise refusal(term, f"packet {words.packets[term]}, which does not exist")
    for first, stop in words.batches():
        table = words.table(first, stop)
        terms = np.sort(table.files.T.astype(np.int64) << 32 | table.packets.T)
        if (twice := ((terms[:, 1:] == terms[:, :-1]) & (terms[:, 1:] != 0)).any(axis=1)).any():
            raise refusal(words.starts[first + twice.argmax()], "a term twice, which cancels it")
