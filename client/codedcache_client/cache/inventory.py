"""A manifest, worked out: which cache has each packet, and what each share is called."""

import hashlib

from codedcache.errors import CodedCacheError
from codedcache.model.share import Share
from codedcache.protocol.messages import FileInfo, Manifest


class Inventory:
    def __init__(self, manifest: Manifest) -> None:
        self.revision = manifest.revision
        self.layout = manifest.layout()
        self.own_cache = next(iter(manifest.caches), None) if manifest.holds_cache else None
        self.files = {file.number: file for file in manifest.files}
        self.packet_runs = manifest.caches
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
            self._shares[key] = Share(self.layout, key[1], self.packet_runs[cache])
        return self._shares[key]

    def share_name(self, cache: int, file: int) -> str:
        """It depends on the contents and the packets only, so an outdated share is never read."""
        tag = hashlib.sha256(f"{self.file(file).sha256} {self._shapes[cache]}".encode())
        return f"file-{file}.{tag.hexdigest()[:16]}.share"


def _shape(manifest: Manifest, cache: int) -> str:
    parts = ",".join(f"{part.fraction}:{part.packets}" for part in manifest.parts)
    return f"{parts} " + ",".join(f"{first}-{stop}" for first, stop in manifest.caches[cache])
