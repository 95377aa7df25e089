"""A manifest, worked out: which cache has each packet, and what each share is called."""

import hashlib
from functools import cached_property

from codedcache.errors import CodedCacheError
from codedcache.model.share import Share
from codedcache.protocol.messages import FileInfo, Manifest
from codedcache.support.ranges import RangeSet


class Inventory:
    def __init__(self, manifest: Manifest) -> None:
        self.revision = manifest.revision
        self.layout = manifest.layout()
        self.own_cache = next(iter(manifest.caches), None) if manifest.holds_cache else None
        self.files = {file.number: file for file in manifest.files}
        self._packet_runs = manifest.caches
        self._shapes = {
            cache: hashlib.sha256(_shape(manifest, cache).encode()).hexdigest()
            for cache in manifest.caches
        }
        self._shares: dict[tuple[int, int], Share] = {}

    def file(self, number: int) -> FileInfo:
        if number not in self.files:
            raise CodedCacheError(f"The server names file {number}, which is not in its manifest.")
        return self.files[number]

    def share(self, cache: int, file: int) -> Share:
        key = cache, self.file(file).size
        if key not in self._shares:
            self._shares[key] = Share(self.layout, key[1], self._packet_runs[cache])
        return self._shares[key]

    def share_name(self, cache: int, file: int) -> str:
        """It depends on the contents and the packets only, so an outdated share is never read."""
        tag = hashlib.sha256(f"{self.file(file).sha256} {self._shapes[cache]}".encode())
        return f"file-{file}.{tag.hexdigest()[:16]}.share"

    @cached_property
    def runs(self) -> list[tuple[int, int, int]]:
        """Each packet in reach once, in rising order: first packet, stop, and the cache to read."""
        unclaimed, found = RangeSet([(1, self.layout.packets + 1)]), []
        for cache, packet_runs in self._packet_runs.items():
            for run in packet_runs:
                found += [(first, stop, cache) for first, stop in unclaimed.within(*run)]
                unclaimed.remove(*run)
        return sorted(found)

    @cached_property
    def holders(self) -> dict[int, int]:
        """The cache to read for each packet in reach."""
        return {packet: cache for first, stop, cache in self.runs for packet in range(first, stop)}


def _shape(manifest: Manifest, cache: int) -> str:
    parts = ",".join(f"{part.fraction}:{part.packets}" for part in manifest.parts)
    return f"{parts} " + ",".join(f"{first}-{stop}" for first, stop in manifest.caches[cache])
