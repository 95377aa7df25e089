"""A manifest, worked out: what each cache holds, and what each share is called."""

import hashlib

import numpy as np

from codedcache.errors import CodedCacheError
from codedcache.model.share import Share, ranks_of
from codedcache.protocol.messages import FileInfo, Manifest
from codedcache.support.vectors import Flags, spread


class Inventory:
    def __init__(self, manifest: Manifest) -> None:
        self.revision = manifest.revision
        self.layout = manifest.layout()
        self.own_cache = next(iter(manifest.caches), None) if manifest.holds_cache else None
        self.files = {file.number: file for file in manifest.files}
        self.held = {cache: self._flags(runs) for cache, runs in manifest.caches.items()}
        """For each cache in reach, whether it holds each packet."""
        self.ranks = {cache: ranks_of(held) for cache, held in self.held.items()}
        self._shapes = {
            cache: hashlib.sha256(_shape(manifest, cache).encode()).hexdigest()
            for cache in manifest.caches
        }
        self._shares: dict[tuple[int, int], Share] = {}
        self._names: dict[tuple[int, int], str] = {}

    def _flags(self, runs: list[tuple[int, int]]) -> Flags:
        starts, stops = np.array(runs, np.int64).reshape(-1, 2).clip(1, self.layout.packets + 1).T
        held = np.zeros(self.layout.packets, np.bool_)
        held[spread(starts - 1, (stops - starts).clip(0))] = True
        return held

    def file(self, number: int) -> FileInfo:
        if number not in self.files:
            raise CodedCacheError(f"The server names file {number}, which is not in its manifest.")
        return self.files[number]

    def share(self, cache: int, file: int) -> Share:
        key = cache, self.file(file).size
        if key not in self._shares:
            self._shares[key] = Share(self.layout, key[1], self.ranks[cache])
        return self._shares[key]

    def share_name(self, cache: int, file: int) -> str:
        """It depends on the contents and the packets only, so an outdated share is never read."""
        if (name := self._names.get((cache, file))) is None:
            tag = hashlib.sha256(f"{self.file(file).sha256} {self._shapes[cache]}".encode())
            name = self._names[cache, file] = f"file-{file}.{tag.hexdigest()[:16]}.share"
        return name

    def own_shares(self) -> dict[str, tuple[int, int]]:
        """The file and the size of each share that this member should hold, by name."""
        cache = self.own_cache
        return {
            self.share_name(cache, number): (number, size)
            for number, file in self.files.items()
            if cache and file.available and (size := self.share(cache, number).size)
        }


def _shape(manifest: Manifest, cache: int) -> str:
    parts = ",".join(f"{part.fraction}:{part.packets}" for part in manifest.parts)
    return f"{parts} " + ",".join(f"{first}-{stop}" for first, stop in manifest.caches[cache])
