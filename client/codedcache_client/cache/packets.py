"""Reading cached packets, wherever the caches are: a piece of one, or many whole."""

import threading
from contextlib import nullcontext
from typing import NamedTuple, Protocol

import numpy as np

from codedcache.errors import FrameError
from codedcache.model.codewords import Term
from codedcache.model.cutting import Cutting
from codedcache.support.ranges import Range
from codedcache.support.vectors import Ints, Octets
from codedcache_client.cache.inventory import Inventory

_TURN = threading.RLock()


class Spans(NamedTuple):
    """Many reads from one cache's shares."""

    distinct_files: list[int]
    files: Ints
    positions: Ints
    lengths: Ints


class Shares(Protocol):
    """The shares in a user's reach. An instance serves one thread."""

    def read(self, cache: int, file: int, position: int, length: int) -> bytes: ...

    def gather(self, cache: int, spans: Spans, width: int) -> Octets:
        """A row for each span, padded with zeros. A span of no length is not read."""

    def close(self) -> None: ...


class PacketMap:
    """Which cache has each packet, and where each packet lies in a file and in a share."""

    def __init__(self, inventory: Inventory) -> None:
        self.inventory, self.layout = inventory, inventory.layout
        self.sizes = np.full(max(inventory.files, default=0) + 1, -1, np.int64)
        self.sizes[[0, *inventory.files]] = [0, *(file.size for file in inventory.files.values())]
        self.cutting = Cutting(self.layout, np.maximum(self.sizes, 0))
        self.holders = np.zeros(self.layout.packets + 1, np.uint16)
        """The cache to read for each packet, or 0 if it is out of reach."""
        self.ranks: dict[int, Ints] = {}
        for cache, held in inventory.held.items():
            if (unclaimed := held & (self.holders[1:] == 0)).any():
                self.holders[1:][unclaimed] = cache
                self.ranks[cache] = inventory.ranks[cache]
        self.lacks = np.append(False, self.holders[1:] == 0)

    def require_known(self, files: Ints, packets: Ints) -> None:
        for file in files[self.sizes.take(files, mode="clip") < 0].tolist():
            self.inventory.file(file)
        self.inventory.file(int(files.max()))
        if packets.max() > self.layout.packets:
            raise FrameError("A frame lists a packet that does not exist.")

    def holds(self, term: Term) -> bool:
        return 0 < term.packet <= self.layout.packets and bool(self.holders[term.packet])

    def span_of(self, term: Term) -> Range:
        return self.layout.span(self.inventory.file(term.file).size, term.packet)


class Packets:
    """Turns terms into reads of shares, and adds each file that it reads to `files_read`."""

    def __init__(self, map: PacketMap, shares: Shares, files_read: set[int]) -> None:
        self.map, self._shares, self._files_read = map, shares, files_read
        # Threads that all run numpy pass the interpreter's lock to and fro at every call, so many
        # clients in one process are faster one at a time, unless a read may wait for a node.
        self.turn = _TURN if map.inventory.own_cache else nullcontext()

    def read_term(self, term: Term, offset: int, length: int) -> bytes:
        start, stop = self.map.span_of(term)
        start, stop = start + offset, min(stop, start + offset + length)
        if start >= stop:
            return b""
        cache = int(self.map.holders[term.packet])
        position = self.map.inventory.share(cache, term.file).position(term.packet) + offset
        self._files_read.add(term.file)
        return self._shares.read(cache, term.file, position, stop - start)

    def rows(self, files: Ints, packets: Ints, width: int) -> Octets:
        """The first `width` bytes of each of these cached terms. File 0 gives zeros."""
        lengths = np.minimum(self.map.cutting.lengths(files, packets), width)

        def read(cache: int, at: Ints | slice) -> Octets:
            positions = self.map.cutting.positions(self.map.ranks[cache], files[at], packets[at])
            needed = np.flatnonzero(np.bincount(files[at]))
            needed = needed[self.map.sizes[needed] > 0].tolist()
            self._files_read.update(needed)
            return self._shares.gather(
                cache, Spans(needed, files[at], positions, lengths[at]), width
            )

        if len(self.map.ranks) == 1:
            return read(next(iter(self.map.ranks)), slice(None))
        rows, holders = np.zeros((len(files), width), np.uint8), self.map.holders[packets]
        for cache in np.unique(holders[lengths > 0]).tolist():
            at = np.flatnonzero((holders == cache) & (lengths > 0))
            rows[at] = read(cache, at)
        return rows

    def close(self) -> None:
        self._shares.close()
