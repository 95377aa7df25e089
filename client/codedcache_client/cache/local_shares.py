"""Reading the shares in this member's own cache folder."""

from io import FileIO

from codedcache.model.gather import gather
from codedcache.support.handles import Handles
from codedcache.support.names import quoted
from codedcache.support.vectors import Ints, Octets
from codedcache_client.cache.inventory import Inventory
from codedcache_client.errors import DamagedCacheError
from codedcache_client.joining.folder import CacheFolder

_OPEN_SHARES = 24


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

    def gather(self, cache: int, files: Ints, positions: Ints, lengths: Ints, width: int) -> Octets:
        return gather(self._read_into, files, positions, lengths, width)

    def _read_into(self, file: int, position: int, buffer: memoryview) -> None:
        if not self._handles.fill(file, position, buffer):
            raise self._damaged(file)

    def _damaged(self, file: int) -> DamagedCacheError:
        name = quoted(self._inventory.file(file).name)
        return DamagedCacheError(f"The cached share of {name} is missing or cut short.")

    def close(self) -> None:
        self._handles.close()
