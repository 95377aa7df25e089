"""The one judge of plans. It knows placements and demands, and nothing of any scheme."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from codedcache import limits
from codedcache.errors import PlanError
from codedcache.model.codewords import Codewords
from codedcache.model.placement import Placement
from codedcache.model.rank import Solution, Step
from codedcache.support.vectors import Flags, Ints, Masks, masks_of

_NEVER = np.iinfo(np.int32).max
_USER_BITS = 16


class Gains(NamedTuple):
    """Each user with each term that first brings it a packet, in the order of the terms."""

    terms: Ints
    users: Ints


class Verdict(NamedTuple):
    instant: Gains
    """From one codeword and a cache."""
    gains: Gains
    """Those, and for a packet from a block, the term where it first stands."""
    blocks: dict[int, Ints]
    """For each user who must combine XORs, the codewords that it combines."""


def judge(placement: Placement, words: Codewords, wants: Ints, files: Ints) -> Verdict:
    """Raise `PlanError` unless each user's file lies in the span of its caches and the codewords.

    `words` and `wants` have names in place of files, and `files` has the file for each name.
    User k wants `wants[k - 1]`, which is 0 if it did not ask.
    """
    instant, unserved = _play(placement, words, wants, files)
    blocks, credited = {}, [instant]
    if unserved.any():
        real, short = words.renamed(files), np.flatnonzero(unserved.any(axis=1))
        for at in short[np.argsort(unserved[short].argmax(axis=1), kind="stable")].tolist():
            solution = Solution(placement, real, at + 1, int(files[wants[at]]), unserved[at])
            blocks[at + 1], terms = solution.needs()
            credited.append(Gains(terms, np.full(len(terms), at + 1)))
    gains = _in_order(*map(np.concatenate, zip(*credited, strict=True))) if blocks else instant
    verdict = Verdict(instant, gains, blocks)
    _require_purpose(words, wants, files, verdict)
    return verdict


def require_instant(placement: Placement, words: Codewords) -> None:
    """Raise `PlanError` unless single codewords serve everyone, where user k wants file k."""
    files = np.arange(placement.users + 1)
    if (unserved := _play(placement, words, files[1:], files)[1]).any():
        packet, at = np.argwhere(unserved.T)[0]
        raise PlanError(
            f"User {at + 1} cannot decode packet {packet} of file {at + 1}"
            " from any one codeword and its cache."
        )


def block_steps(
    placement: Placement, words: Codewords, user: int, file: int, through: int | None = None
) -> Iterator[tuple[int, list[Step]]]:
    """Each packet that single codewords do not give a user, and the XORs that it combines.

    With `through`, only those whose block has the codeword of that index.
    """
    files, names = np.unique(np.append([0, file], words.files), return_inverse=True)
    wants = np.zeros(placement.users, np.int32)
    wants[user - 1] = names[1]
    named = Codewords(words.starts, names[2:], words.packets)
    (terms, _), unserved = _play(placement, named, wants, files)
    if unserved[user - 1].any():
        sources = dict(np.column_stack([words.packets[terms], words.words_of(terms)]).tolist())
        solution = Solution(placement, words, user, file, unserved[user - 1])
        for packet, rows in solution.recipes.items():
            if through is None or through in rows:
                yield packet, list(solution.steps(packet, sources))


def _play(placement: Placement, words: Codewords, wants: Ints, files: Ints) -> tuple[Gains, Flags]:
    """What single codewords bring, and whether user k still lacks packet p, at [k - 1, p]."""
    _require_sound_terms(placement, words, files)
    users, packets, asking = placement.users, placement.packets, np.flatnonzero(wants)
    seen, patterns = placement.seen_patterns, placement.patterns_of(files)
    lacks = np.zeros((users, packets + 1), np.bool_)
    lacks[asking, 1:] = ~seen[patterns[wants[asking]], asking]
    # Users go 64 at a time, as the bits of a mask.
    unserved, fans = masks_of(lacks), masks_of(wants[:, None] == np.arange(len(files)))
    lacking, rows = unserved.copy(), None
    if patterns.any():
        in_use, rows = np.unique(patterns, return_inverse=True)
        lacking = np.hstack([masks_of(np.pad(~seen[one], ((0, 0), (1, 0)))) for one in in_use])
    source = np.full((users, packets + 1), _NEVER, np.int32)

    for first, stop in words.batches():
        table = words.table(first, stop)
        terms = words.starts[first:stop] + np.arange(len(table.files))[:, None]
        spots = table.packets if rows is None else rows[table.files] * (packets + 1) + table.packets
        for group in range(len(lacking)):
            gains = _alone(lacking[group][spots]) & fans[group][table.files]
            gains &= unserved[group][table.packets]
            cells = np.flatnonzero(gains)
            gains, gained = gains.ravel()[cells], table.packets.ravel()[cells]
            np.bitwise_and.at(unserved[group], gained, ~gains)
            for at, bit in _bits(gains):
                places = (64 * group + bit) * (packets + 1) + gained[at]
                np.minimum.at(source.ravel(), places, terms.ravel()[cells[at]].astype(np.int32))

    served = source != _NEVER
    gainers = np.repeat(np.arange(1, users + 1, dtype=np.uint16), served.sum(axis=1))
    return _in_order(source[served], gainers), lacks & ~served


def _in_order(terms: Ints, users: Ints) -> Gains:
    keys = terms.astype(np.int64)
    keys <<= _USER_BITS
    keys |= users
    keys.sort()
    return Gains((keys >> _USER_BITS).astype(np.int32), keys.astype(np.uint16))


def _alone(lack: Masks) -> Masks:
    """For each term, the users who lack it and no other term of its codeword."""
    lack_two = np.bitwise_or.reduce(np.bitwise_or.accumulate(lack[:-1]) & lack[1:])
    found: Masks = lack & ~lack_two
    return found


def _bits(masks: Masks) -> Iterator[tuple[Ints, Ints]]:
    """Every set bit, as indexes into `masks` and bit numbers, in as many turns as one mask has."""
    at = np.arange(len(masks))
    while len(at):
        rest = masks & (masks - np.uint64(1))
        yield at, np.frexp((masks ^ rest).astype(np.float64))[1].astype(np.int64) - 1
        at, masks = at[rest != 0], rest[rest != 0]


def _refusal(words: Codewords, term: int, what: str) -> PlanError:
    return PlanError(f"Codeword {words.words_of(np.array([term]))[0] + 1} names {what}.")


def _require_purpose(words: Codewords, wants: Ints, files: Ints, verdict: Verdict) -> None:
    """A file that nobody wants may help to decode. Anywhere else it is a slip."""
    if (unwanted := ~np.isin(np.arange(len(files)), wants)[words.files]).any():
        used = np.concatenate([words.words_of(verdict.instant.terms), *verdict.blocks.values()])
        if (idle := unwanted & ~np.isin(words.owners, used)).any():
            term = int(idle.argmax())
            what = f"file {files[words.files[term]]}, which no user asked for, and helps nobody"
            raise _refusal(words, term, what)


def _require_sound_terms(placement: Placement, words: Codewords, files: Ints) -> None:
    refusal = partial(_refusal, words)
    if (unreal := ((files < 1) | (files > limits.MAX_FILES))[words.files]).any():
        term = int(unreal.argmax())
        raise refusal(term, f"file {files[words.files[term]]}, which does not exist")
    if (unknown := (words.packets < 1) | (words.packets > placement.packets)).any():
        term = int(unknown.argmax())
        raise refusal(term, f"packet {words.packets[term]}, which does not exist")
    for first, stop in words.batches():
        table = words.table(first, stop)
        terms = np.sort(table.files.T.astype(np.int64) << 32 | table.packets.T)
        if (twice := ((terms[:, 1:] == terms[:, :-1]) & (terms[:, 1:] != 0)).any(axis=1)).any():
            raise refusal(words.starts[first + twice.argmax()], "a term twice, which cancels it")
