"""A manifest, worked out: what each cache holds, and what each share is called."""

import hashlib

import numpy as np

from codedcache.errors import CodedCacheError
from codedcache.model.codewords import Codewords
from codedcache.model.share import CODED, CodedShare, Share, ranks_of
from codedcache.protocol.messages import FileInfo, Manifest
from codedcache.support.names import quoted
from codedcache.support.ranges import Range
from codedcache.support.vectors import Flags, spread


class Inventory:
    """A *pattern* is what caches hold of some files. Pattern 0 is for all that have no other."""

    def __init__(self, manifest: Manifest) -> None:
        self.revision = manifest.revision
        self.layout = manifest.layout()
        self.own_cache = next(iter(manifest.caches), None) if manifest.holds_cache else None
        self.files = {file.number: file for file in manifest.files}
        self.pattern_of = {
            file: at
            for at, pattern in enumerate(manifest.by_file, 1)
            for span in pattern.files
            for file in range(*span)
        }
        runs = {
            (cache, at): pattern.get(cache, [])
            for at, pattern in enumerate(
                [manifest.caches, *(one.caches for one in manifest.by_file)]
            )
            for cache in manifest.caches
        }
        self.held = {key: self._flags(own) for key, own in runs.items()}
        """For each cache in reach and each pattern, whether it holds each packet."""
        self.ranks = {key: ranks_of(held) for key, held in self.held.items()}
        parts = ",".join(f"{part.fraction}:{part.packets}" for part in manifest.parts)
        self._shapes = {key: _digest(f"{parts} {_listed(own)}") for key, own in runs.items()}
        sizes = {number: file.size for number, file in self.files.items() if file.available}
        self.coded = {
            cache: CodedShare(self.layout, Codewords.of(xors), sizes)
            for cache, xors in manifest.coded.items()
        }
        self._shares: dict[tuple[int, int, int], Share] = {}
        self._names = {
            (cache, CODED): _name(CODED, f"{parts} {self._by_contents(share)}")
            for cache, share in self.coded.items()
        }

    def _by_contents(self, share: CodedShare) -> str:
        return ";".join(
            ",".join(f"{self.files[file].sha256}:{packet}" for file, packet in word)
            for word in share.words
        )

    def _flags(self, runs: list[tuple[int, int]]) -> Flags:
        starts, stops = np.array(runs, np.int64).reshape(-1, 2).clip(1, self.layout.packets + 1).T
        held = np.zeros(self.layout.packets, np.bool_)
        held[spread(starts - 1, (stops - starts).clip(0))] = True
        return held

    def file(self, number: int) -> FileInfo:
        if number not in self.files:
            raise CodedCacheError(f"The server names file {number}, which is not in its manifest.")
        return self.files[number]

    def has(self, cache: int, file: int) -> bool:
        return cache in self.coded if file == CODED else file in self.files

    def caches_in_use(self) -> list[int]:
        plain = (cache for (cache, _), held in self.held.items() if held.any())
        return list(dict.fromkeys([*plain, *self.coded]))

    def share(self, cache: int, file: int) -> Share:
        pattern, size = self.pattern_of.get(file, 0), self.file(file).size
        if (key := (cache, pattern, size)) not in self._shares:
            self._shares[key] = Share(self.layout, size, self.ranks[cache, pattern])
        return self._shares[key]

    def share_size(self, cache: int, file: int) -> int:
        return (self.coded[cache] if file == CODED else self.share(cache, file)).size

    def share_name(self, cache: int, file: int) -> str:
        """It depends on the contents and the packets only, so an outdated share is never read."""
        if (name := self._names.get((cache, file))) is None:
            shape = self._shapes[cache, self.pattern_of.get(file, 0)]
            name = self._names[cache, file] = _name(file, f"{self.file(file).sha256} {shape}")
        return name

    def title(self, file: int) -> str:
        return "XORs" if file == CODED else quoted(self.file(file).name)

    def own_shares(self) -> dict[str, tuple[int, int]]:
        """The file and the size of each share that this member should hold, by name."""
        if not (cache := self.own_cache):
            return {}
        files = [number for number, file in self.files.items() if file.available]
        return {
            self.share_name(cache, file): (file, size)
            for file in ([CODED, *files] if cache in self.coded else files)
            if (size := self.share_size(cache, file))
        }


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _name(file: int, contents: str) -> str:
    return f"file-{file}.{_digest(contents)[:16]}.share"


def _listed(runs: list[Range]) -> str:
    return ",".join(f"{first}-{stop}" for first, stop in runs)
