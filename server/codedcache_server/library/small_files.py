"""Small files in memory, since a placement reads every file once for each of K caches."""

from codedcache_server.library.reader import Reader
from codedcache_server.support.signals import Topic

LARGEST_BYTES = 64 * 1024
_TOTAL_BYTES = 16 << 20


class SmallFiles:
    """By their SHA-256, so what is kept is never out of date for the entry that names it."""

    def __init__(self, files_changed: Topic[[]]) -> None:
        self._kept: dict[str, bytes] = {}
        self._size = 0
        files_changed.subscribe(self._forget)

    def read(self, reader: Reader, file: int) -> bytes:
        info = reader.entries[file].info
        if (data := self._kept.get(info.sha256)) is None:
            data = reader.span(file, 0, info.size)
            reader.confirm(file)
            self._kept[info.sha256] = data
            self._size += len(data)
            # The newest goes, since caches read the files in one order, again and again.
            if self._size > _TOTAL_BYTES:
                self._size -= len(self._kept.popitem()[1])
        return data

    def _forget(self) -> None:
        self._kept, self._size = {}, 0
