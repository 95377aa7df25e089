"""Bytes that a round may need again, kept on disk so that memory does not grow with a file."""

import tempfile
from pathlib import Path
from typing import IO

from codedcache.model.codec import Bytes
from codedcache.support.ranges import Range


class Stash:
    """Its file has no name, so a kill leaves nothing behind."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._size = 0

    def add(self, data: Bytes) -> Range:
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        start = self._file.seek(self._size)
        self._size += self._file.write(data)
        return start, self._size

    def read(self, start: int, stop: int) -> bytes:
        assert self._file is not None
        self._file.seek(start)
        return self._file.read(stop - start)

    def close(self) -> None:
        if self._file:
            self._file.close()
