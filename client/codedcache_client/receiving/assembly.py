"""A file being put together under a temporary name, and hashed as its bytes fall into place."""

import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

from codedcache.model.codec import Bytes
from codedcache.protocol.frames import CHUNK_BYTES
from codedcache.protocol.messages import FileInfo
from codedcache.support.ranges import Range, RangeSet, steps
from codedcache_client.cache.packets import Packets
from codedcache_client.errors import ClosedError

_WRITE_BYTES = 64 * 1024
"""A larger write makes Linux look for contiguous memory, which a virtual machine may have given
back to its host, and fetching that costs several times the copy."""


def _aligned(span: Range) -> Iterator[Range]:
    """Chunks that start on multiples of their size, which the kernel writes fastest."""
    start, stop = span
    return ((max(start, a), b) for a, b in steps(start - start % CHUNK_BYTES, stop, CHUNK_BYTES))


class Assembly:
    """The decoder writes what the broadcast brings; a thread copies in the cached rest and hashes.

    A byte is written once only, so what was hashed is what is on disk.
    """

    def __init__(
        self, path: Path, file: FileInfo, unwritten: RangeSet, tick_seconds: float
    ) -> None:
        self._path, self._info, self._unwritten = path, file, unwritten
        self._tick_seconds = tick_seconds
        path.touch()
        self._file = path.open("r+b", buffering=0)
        # Reserved blocks are cheaper to write. If this fails, the writes will say why.
        if file.size > CHUNK_BYTES and hasattr(os, "posix_fallocate"):
            with suppress(OSError):
                os.posix_fallocate(self._file.fileno(), 0, file.size)
        self._changed = threading.Condition()
        self._digest = hashlib.sha256()
        self.verified = 0
        self._no_more_frames = self._closed = False
        self._result: Future[str | None] = Future()
        self._thread: threading.Thread | None = None

    def unwritten(self) -> list[Range]:
        with self._changed:
            return list(self._unwritten)

    def write(self, start: int, data: Bytes) -> None:
        with self._changed:
            for first, stop in list(self._unwritten.within(start, start + len(data))):
                self._file.seek(first)
                rest = memoryview(data)[first - start : stop - start]
                while rest:
                    rest = rest[self._file.write(rest[:_WRITE_BYTES]) :]
                self._unwritten.remove(first, stop)
            if start <= self.verified:
                self._changed.notify()

    def read(self, start: int, stop: int) -> bytes:
        with self._changed:
            self._file.seek(start)
            return self._file.read(max(0, stop - start))

    def start(self, open_packets: Callable[[], Packets], tick: Callable[[], None]) -> None:
        """Begin copying and hashing, unless that has begun. `tick` is called often meanwhile."""

        def work() -> None:
            try:
                self._copy_cached(open_packets(), tick)
                self._result.set_result(self._hash_the_rest(tick))
            except Exception as error:
                self._result.set_exception(error)

        if self._thread is None:
            self._thread = threading.Thread(target=work, name="assembly", daemon=True)
            self._thread.start()

    def _copy_cached(self, packets: Packets, tick: Callable[[], None]) -> None:
        try:
            for cache, span in packets.cached_spans(self._info.number):
                with self._changed:
                    gaps = list(self._unwritten.within(*span))
                for start, stop in (step for gap in gaps for step in _aligned(gap)):
                    self._require_open()
                    data = packets.read(cache, self._info.number, start, stop)
                    self.write(start, data)
                    if start == self.verified:
                        self._hash(data)
                    tick()
        finally:
            packets.close()

    def _hash_the_rest(self, tick: Callable[[], None]) -> str | None:
        with self._path.open("rb", buffering=0) as file:
            file.seek(self.verified)
            while self.verified < self._info.size:
                with self._changed:
                    if not (self._written_run() or self._no_more_frames or self._closed):
                        self._changed.wait(self._tick_seconds)
                    length, no_more_frames = self._written_run(), self._no_more_frames
                self._require_open()
                if data := file.read(length):
                    self._hash(data)
                elif length or no_more_frames:
                    return None
                tick()
        return self._digest.hexdigest()

    def _written_run(self) -> int:
        """How many bytes are ready to be hashed, up to a chunk."""
        stop = min(self._info.size, self.verified + CHUNK_BYTES)
        return next(self._unwritten.within(self.verified, stop), (stop,))[0] - self.verified

    def _hash(self, data: bytes) -> None:
        self._digest.update(data)
        self.verified += len(data)

    def _require_open(self) -> None:
        if self._closed:
            raise ClosedError("The file was given up.")

    def check(self) -> None:
        """Raise whatever has stopped the thread."""
        if self._result.done():
            self._result.result()

    def is_correct(self) -> bool:
        """Wait for the thread, once every frame is in."""
        with self._changed:
            self._no_more_frames = True
            self._changed.notify()
        return self._result.result() == self._info.sha256 and self._is_what_was_hashed()

    def _is_what_was_hashed(self) -> bool:
        """Something else may have replaced or lengthened the file under this name."""
        try:
            named = self._path.stat()
        except FileNotFoundError:
            return False
        ours = os.fstat(self._file.fileno())
        return os.path.samestat(named, ours) and ours.st_size == self._info.size

    def flush_to_disk(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        if self._thread:
            self._thread.join()
        self._file.close()
