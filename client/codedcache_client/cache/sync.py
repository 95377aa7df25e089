"""Keeps a cache folder equal to the manifest: fetches what it lacks, and mends what is damaged."""

import threading
from collections.abc import Iterable, Iterator
from itertools import groupby

from codedcache.errors import FrameError
from codedcache.model.codec import Bytes
from codedcache.protocol.frames import Frame, Kind, read_frames
from codedcache.protocol.messages import Holdings, Manifest, ShareRequest
from codedcache.support.names import quoted
from codedcache_client.cache.inventory import Inventory
from codedcache_client.errors import RefusedError
from codedcache_client.joining.connection import parse
from codedcache_client.joining.standing import RETRY_SECONDS, Membership
from codedcache_client.log import log


class CacheSync:
    def __init__(self, membership: Membership) -> None:
        self._membership, self._folder = membership, membership.folder
        self._lock = threading.RLock()
        self.inventory: Inventory | None = None

    def sync(self) -> Inventory:
        """Return once the cache holds all of the latest manifest."""
        with self._lock:
            while not (inventory := self._membership.persist(self._try_sync)):
                self._membership.pause(RETRY_SECONDS)
            return inventory

    def mend(self, files: Iterable[int], *, distrust: bool = False) -> None:
        """Fetch again the damaged shares of these files, or all of them if `distrust`."""
        with self._lock:
            if self.inventory:
                self._discard_damaged(self.inventory, files, distrust)
            self.sync()

    def _discard_damaged(self, inventory: Inventory, files: Iterable[int], distrust: bool) -> None:
        if (cache := inventory.own_cache) is None:
            return
        for file in sorted(inventory.files.keys() & files):
            name, size = inventory.share_name(cache, file), inventory.share(cache, file).size
            if size and not self._folder.is_sound(name, size):
                what = "damaged" if (self._folder.path / name).exists() else "missing"
                self._membership.report_fault(
                    f"The cached share of {quoted(inventory.file(file).name)} ({name}) is {what}."
                )
                self._folder.discard(name)
            elif distrust:
                self._folder.discard(name)

    def _try_sync(self) -> Inventory | None:
        inventory = Inventory(parse(Manifest, self._membership.call("GET", "/v1/me/manifest")))
        whole, lacking = self._take_stock(inventory)
        # Anything may have happened to the folder while no client was running.
        if self.inventory is None and whole:
            self._discard_damaged(inventory, whole, distrust=False)
            _, lacking = self._take_stock(inventory)
        self.inventory = inventory
        try:
            if lacking and not self._fetch(inventory, lacking):
                return None
            self._membership.call("PUT", "/v1/me/holdings", Holdings(revision=inventory.revision))
        except FrameError as error:
            self._membership.report_fault(str(error))
            return None
        except RefusedError as error:
            if error.status == 409:
                return None
            raise
        log.info("%s: placed, %d shares fetched", self._membership, len(lacking))
        return inventory

    def _take_stock(self, inventory: Inventory) -> tuple[list[int], dict[int, int]]:
        """The files whose shares are whole, and how much is held of each of the others."""
        cache = inventory.own_cache
        if cache is None:
            self._folder.keep_only(())
            return [], {}
        names = {inventory.share_name(cache, file): file for file in inventory.files}
        on_disk = self._folder.keep_only(names)
        whole, lacking = [], {}
        for name, file in names.items():
            size, held = inventory.share(cache, file).size, on_disk.get(name, 0)
            if held == self._folder.stored_size(size):
                whole.append(file)
            elif size and inventory.files[file].available:
                if held >= size:
                    self._folder.discard(name)
                lacking[file] = held if held < size else 0
        return whole, lacking

    def _fetch(self, inventory: Inventory, lacking: dict[int, int]) -> bool:
        cache, held = inventory.own_cache, dict(lacking)
        assert cache is not None

        def payloads(file: int, frames: Iterator[Frame], size: int) -> Iterator[Bytes]:
            for frame in frames:
                stop = frame.offset + len(frame.payload)
                if frame.kind != Kind.SHARE or frame.offset != held.get(file) or stop > size:
                    raise FrameError("A frame of the placement is out of order.")
                held[file] = stop
                yield frame.payload

        request = ShareRequest(revision=inventory.revision, resume_at=lacking)
        with self._membership.stream("POST", "/v1/me/shares", request) as pieces:
            for file, frames in groupby(read_frames(pieces), lambda frame: frame.sequence):
                size = inventory.share(cache, file).size
                self._folder.append(
                    inventory.share_name(cache, file), size, payloads(file, frames, size)
                )
        return all(held[file] == inventory.share(cache, file).size for file in lacking)
