"""Noticing that a known file has changed or gone."""

from collections.abc import Iterable
from dataclasses import replace

from codedcache.errors import InputError
from codedcache.support.names import quoted
from codedcache_server.library.entry import Entry, read_digest
from codedcache_server.library.index import FileIndex
from codedcache_server.support.background import Background
from codedcache_server.support.notices import Notices


class FileChecker:
    def __init__(self, index: FileIndex, notices: Notices, background: Background) -> None:
        self.index, self._notices, self._background = index, notices, background

    async def recheck(self, numbers: Iterable[int]) -> None:
        """Hash again those of these files that look changed."""
        if not (suspects := self._suspects(numbers)):
            return
        index = self.index
        async with index.editing:
            readings = [
                (entry, await self._background.run(read_digest, index.path(entry)))
                for entry in self._suspects(entry.info.number for entry in suspects)
            ]
            updated = []
            for entry, reading in readings:
                stamp, sha256 = reading or (entry.stamp, entry.info.sha256)
                update = {"size": stamp[0], "sha256": sha256, "available": reading is not None}
                info = entry.info.model_copy(update=update)
                changed = entry.changed
                if info != entry.info:
                    changed = index.revision + 1
                    what = "has changed, so it is placed anew" if reading else "cannot be read now"
                    self._notices.add(f"The library's file {quoted(info.name)} {what}.")
                updated.append(replace(entry, info=info, stamp=stamp, changed=changed))
            if updated:
                index.commit(updated)

    def _suspects(self, numbers: Iterable[int]) -> list[Entry]:
        index = self.index
        entries = [index.entries[number] for number in set(numbers)]
        return [one for one in entries if not (one.info.available and index.looks_unchanged(one))]

    async def require_available(self, files: set[int]) -> None:
        await self.recheck(files)
        for file in files:
            if not (info := self.index.entries[file].info).available:
                raise InputError(f"The library's file {quoted(info.name)} cannot be read now.")
