"""Brings back files that were missing or unsettled, without waiting for a scan."""

import asyncio
from contextlib import suppress

from codedcache.errors import CodedCacheError
from codedcache.support.ranges import steps
from codedcache_server.library.checker import FileChecker
from codedcache_server.library.scanner import FolderScanner

_SECONDS = 0.5
_FILES_AT_ONCE = 500


class Watcher:
    def __init__(self, checker: FileChecker, scanner: FolderScanner) -> None:
        self._checker, self._scanner = checker, scanner
        self._watching = asyncio.create_task(self._watch())

    def stop(self) -> None:
        self._watching.cancel()

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_SECONDS)
            # A full disk or a missing folder may be over by the next look.
            with suppress(CodedCacheError):
                missing = self._checker.index.unavailable()
                for first, stop in steps(0, len(missing), _FILES_AT_ONCE):
                    await self._checker.recheck(missing[first:stop])
                    await asyncio.sleep(_SECONDS / 10)
                if self._scanner.has_settled_files():
                    await self._scanner.scan()
