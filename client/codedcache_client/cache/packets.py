"""Reading cached packets, wherever the caches are."""

from collections.abc import Iterable, Iterator
from io import FileIO
from typing import Protocol

from codedcache.model.codewords import Term
from codedcache.support.handles import Handles
from codedcache.support.names import quoted
from codedcache.support.ranges import Range
from codedcache_client.cache.inventory import Inventory
from codedcache_client.errors import DamagedCacheError
from codedcache_client.joining.folder import CacheFolder

_OPEN_SHARES = 24


class Shares(Protocol):
    """The shares in a user's reach. An instance serves one thread."""

    def read(self, cache: int, file: int, position: int, length: int) -> bytes: ...
    def close(self) -> None: ...


class LocalShares:
    def __init__(self, folder: CacheFolder, inventory: Inventory) -> None:
        self._folder, self._inventory = folder, inventory
        self._handles = Handles(self._open, _OPEN_SHARES)

    def _open(self, file: int) -> FileIO:
        inventory, cache = self._inventory, self._inventory.own_cache
        assert cache is not None
        handle = self._folder.open(
            inventory.share_name(cache, file), inventory.share(cache, file).size
        )
        if handle is None:
            raise self._damaged(file)
        return handle

    def read(self, cache: int, file: int, position: int, length: int) -> bytes:
        data = self._handles.read(file, position, length)
        if len(data) < length:
            raise self._damaged(file)
        return data

    def _damaged(self, file: int) -> DamagedCacheError:
        name = quoted(self._inventory.file(file).name)
        return DamagedCacheError(f"The cached share of {name} is missing or cut short.")

    def close(self) -> None:
        self._handles.close()


class Packets:
    """Turns terms, and spans of a file, into reads of shares."""

    def __init__(self, inventory: Inventory, shares: Shares, files_read: set[int]) -> None:
        self._inventory, self._shares, self._files_read = inventory, shares, files_read

    def lacking(self, terms: Iterable[Term]) -> list[Term]:
        return [term for term in terms if term.packet not in self._inventory.holders]

    def span_of(self, term: Term) -> Range:
        return self._inventory.layout.span(self._inventory.file(term.file).size, term.packet)

    def read_term(self, term: Term, offset: int, length: int) -> bytes:
        start, stop = self.span_of(term)
        cache = self._inventory.holders[term.packet]
        return self.read(cache, term.file, start + offset, min(stop, start + offset + length))

    def read(self, cache: int, file: int, start: int, stop: int) -> bytes:
        if start >= stop:
            return b""
        position = self._inventory.share(cache, file).position(start, stop)
        assert position is not None
        self._files_read.add(file)
        return self._shares.read(cache, file, position, stop - start)

    def cached_spans(self, file: int) -> Iterator[tuple[int, Range]]:
        """The bytes of a file that are in reach, in order, each with the cache to read."""
        for first, stop, cache in self._inventory.runs:
            yield cache, (self.span_of(Term(file, first))[0], self.span_of(Term(file, stop - 1))[1])

    def close(self) -> None:
        self._shares.close()
