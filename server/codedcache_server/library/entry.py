"""What the library knows of one file, and the form in which it stores that."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from pydantic import BaseModel

from codedcache.protocol.messages import FileInfo

Stamp = tuple[int, int, int]


def stamp_of(status: os.stat_result) -> Stamp:
    """Changes whenever a file is written, even if its modification time is then set back."""
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


class _StoredInfo(BaseModel):
    number: int
    name: str
    size: int
    sha256: str
    available: bool


class _StoredEntry(BaseModel):
    """Format 1. A change here needs a migration; a change to the API's `FileInfo` does not."""

    info: _StoredInfo
    upload: str | None
    stamp: Stamp
    added: int
    changed: int


@dataclass(frozen=True)
class Entry:
    info: FileInfo
    upload: str | None
    """Its name in the state folder, if it was uploaded."""
    stamp: Stamp
    added: int
    """The revision that first had this file."""
    changed: int
    """The revision that first had these contents."""

    @classmethod
    def from_stored(cls, document: object) -> Self:
        stored = _StoredEntry.model_validate(document)
        file = stored.info
        info = FileInfo(
            number=file.number,
            name=file.name,
            size=file.size,
            sha256=file.sha256,
            available=file.available,
        )
        return cls(info, stored.upload, stored.stamp, stored.added, stored.changed)

    def to_stored(self) -> str:
        return _StoredEntry.model_validate(self, from_attributes=True).model_dump_json()


def read_digest(path: Path) -> tuple[Stamp, str] | None:
    """A file's stamp and digest, or None if it is unreadable or will not hold still."""
    try:
        for _ in range(3):
            if not path.is_file():
                break
            with path.open("rb") as file:
                stamp = stamp_of(os.fstat(file.fileno()))
                sha256 = hashlib.file_digest(file, "sha256").hexdigest()
            if stamp_of(path.stat()) == stamp:
                return stamp, sha256
    except OSError:
        pass
    return None
