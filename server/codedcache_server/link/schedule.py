"""A plan cut into numbered frames, and the encoding of those frames."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from codedcache.model.codec import ReadTerm, encode, xor_blocks
from codedcache.model.codewords import Term
from codedcache.model.plan import Plan
from codedcache.protocol.frames import CHUNK_BYTES, Frame, Kind, pack_numbers, pack_terms
from codedcache.support.ranges import RangeSet, steps
from codedcache_server.library.reader import Reader
from codedcache_server.link.repair import combine_losses

MIN_LISTING_ROOM = 24
"""Bytes kept free in a datagram for the listing, so that a repair can name several frames."""


class Outgoing(NamedTuple):
    frame: Frame
    users: list[int]
    """Who needs it."""


class Schedule:
    """Frames are numbered from 0 through the codewords in order.

    `fit` is given the longest listing, and returns the payload bytes of a full frame.
    """

    def __init__(self, plan: Plan, sizes: Mapping[int, int], fit: Callable[[int], int]) -> None:
        self.plan, self._sizes, self._layout = plan, sizes, plan.placement.layout
        self._listings = [pack_terms(word) for word in plan.codewords]
        self._listing_room = max(MIN_LISTING_ROOM, *map(len, self._listings), 0)
        self.frame_bytes = fit(self._listing_room)
        self.codewords_sent = 0
        self.frames_for = {user: RangeSet() for user in plan.demands}
        self.receivers = list(plan.receivers())
        self._lengths: list[int] = []
        self._firsts = [0]
        for word, receivers in zip(plan.codewords, self.receivers, strict=True):
            lengths, first = [self._length(term) for term in word], self._firsts[-1]
            for length, users in zip(lengths, receivers, strict=True):
                for user in users:
                    self.frames_for[user].add(first, first + self._count(length))
            self._lengths.append(max(lengths))
            self._firsts.append(first + self._count(max(lengths)))

    def _length(self, term: Term) -> int:
        return self._layout.length(self._sizes[term.file], term.packet)

    def _count(self, length: int) -> int:
        return -(-length // self.frame_bytes)

    def _term_reader(self, reader: Reader) -> ReadTerm:
        def read(term: Term, offset: int, length: int) -> bytes:
            start, stop = self._layout.span(self._sizes[term.file], term.packet)
            return reader.span(term.file, start + offset, min(stop, start + offset + length))

        return read

    def broadcast(self, round_number: int, reader: Reader) -> Iterator[Outgoing]:
        """Every frame, each encoded once."""
        read, size = self._term_reader(reader), self.frame_bytes
        for at, word in enumerate(self.plan.codewords):
            sequence, listing = self._firsts[at], self._listings[at]
            wanted = [
                (self._length(term), who)
                for term, who in zip(word, self.receivers[at], strict=True)
            ]
            # Small frames are encoded many at a time.
            for start, stop in steps(0, self._lengths[at], max(1, CHUNK_BYTES // size) * size):
                chunk = encode(word, start, stop - start, read)
                for offset in range(start, stop, size):
                    payload = chunk[offset - start : offset - start + size]
                    frame = Frame(Kind.CODEWORD, round_number, sequence, offset, listing, payload)
                    users = [user for length, who in wanted if offset < length for user in who]
                    yield Outgoing(frame, users)
                    sequence += 1
            self.codewords_sent = at + 1

    def repair(
        self, round_number: int, reader: Reader, needs: Mapping[int, RangeSet]
    ) -> Iterator[Outgoing]:
        """Frames that give each of these users all that it lacks."""
        read, size = self._term_reader(reader), self.frame_bytes
        touched = RangeSet(
            (bisect_right(self._firsts, start) - 1, bisect_right(self._firsts, stop - 1))
            for frames in needs.values()
            for start, stop in frames
        )
        for at in (at for span in touched for at in range(*span)):
            word, first, stop = self.plan.codewords[at], self._firsts[at], self._firsts[at + 1]
            lost = {
                user: list(needs[user].within(first, stop))
                for users in self.receivers[at]
                for user in users
                if user in needs
            }
            most = 1 + self._listing_room // len(pack_numbers([stop - first]))
            for sequences, users in combine_losses(lost, most):
                offsets = [(sequence - first) * size for sequence in sequences]
                payload = xor_blocks(
                    read(term, offset, size) for offset in offsets for term in word
                )
                kind, listing = Kind.CODEWORD, self._listings[at]
                if len(sequences) > 1:
                    kind, listing = (
                        Kind.REPAIR,
                        pack_numbers(one - sequences[0] for one in sequences[1:]),
                    )
                yield Outgoing(
                    Frame(kind, round_number, sequences[0], offsets[0], listing, payload), users
                )
