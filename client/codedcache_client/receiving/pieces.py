"""Decodes frames that carry a piece of one codeword, and their repairs."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from codedcache.model.codec import Bytes, decode, xor_blocks
from codedcache.model.codewords import Codeword, Term
from codedcache.protocol.frames import Frame, Kind, unpack_numbers, unpack_terms
from codedcache.protocol.messages import Task
from codedcache.support.ranges import RangeSet
from codedcache_client.cache.packets import Packets
from codedcache_client.receiving.assembly import Assembly


class _Recipe(NamedTuple):
    cached: list[Term]
    packet: int
    start: int
    stop: int
    """The bytes of the wanted file that the codeword carries."""


class PieceDecoder:
    """`codewords` remembers the terms of unfinished codewords, by first frame, for repairs."""

    def __init__(
        self,
        task: Task,
        packets: Packets,
        assembly: Assembly,
        missing: RangeSet,
        codewords: dict[int, Codeword],
    ) -> None:
        self._file, self._frame_bytes = task.file, task.frame_bytes
        self._packets, self._assembly = packets, assembly
        self._missing, self._codewords = missing, codewords
        self._last: tuple[int, _Recipe] | None = None

    def take(self, frame: Frame) -> None:
        """A codeword frame may be several consecutive ones, joined."""
        first = frame.sequence - frame.offset // self._frame_bytes
        if frame.kind == Kind.CODEWORD:
            stop = frame.sequence - (-len(frame.payload) // self._frame_bytes)
            if any(self._missing.within(frame.sequence, stop)):
                if first not in self._codewords:
                    self._codewords[first] = unpack_terms(frame.listing)
                self._keep(first, frame.sequence, stop, frame.payload)
        elif frame.kind == Kind.REPAIR:
            self._repair(frame, first)

    def _repair(self, frame: Frame, first: int) -> None:
        sequences = [frame.sequence + step for step in (0, *unpack_numbers(frame.listing))]
        lost = [sequence for sequence in sequences if sequence in self._missing]
        if len(lost) != 1 or first not in self._codewords:
            return
        recipe, length = self._recipe(first), len(frame.payload)

        def known() -> Iterator[Bytes]:
            for sequence in set(sequences) - set(lost):
                offset = (sequence - first) * self._frame_bytes
                start = recipe.start + offset
                yield self._assembly.read(start, min(recipe.stop, start + length))
                yield from (self._packets.read_term(term, offset, length) for term in recipe.cached)

        payload = xor_blocks(chain([frame.payload], known()))
        self._keep(first, lost[0], lost[0] + 1, payload)

    def _keep(self, first: int, sequence: int, stop: int, payload: Bytes) -> None:
        recipe, offset = self._recipe(first), (sequence - first) * self._frame_bytes
        wanted = memoryview(payload)[: max(0, recipe.stop - recipe.start - offset)]
        decoded = decode(wanted, recipe.cached, offset, self._packets.read_term)
        if decoded:
            self._assembly.write(recipe.packet, recipe.start + offset, decoded)
        self._missing.remove(sequence, stop)
        if not any(
            self._missing.within(first, first - (recipe.start - recipe.stop) // self._frame_bytes)
        ):
            del self._codewords[first]

    def _recipe(self, first: int) -> _Recipe:
        if self._last is None or self._last[0] != first:
            terms = self._codewords[first]
            lacking = [term for term in terms if not self._packets.map.holds(term)]
            # A bundle that is sent in format 1 brings other users' codewords too.
            self._last = first, _Recipe([], 0, 0, 0)
            if [term.file for term in lacking] == [self._file]:
                cached, span = [*set(terms) - set(lacking)], self._packets.map.span_of(lacking[0])
                self._last = first, _Recipe(cached, lacking[0].packet, *span)
        return self._last[1]
