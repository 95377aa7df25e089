"""A cache folder: who its client is, and the shares that it holds. See docs/formats.md."""

import hashlib
import itertools
import os
import secrets
import socket
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from io import BufferedRandom, FileIO
from pathlib import Path

from filelock import FileLock, Timeout
from pydantic import BaseModel, ValidationError

from codedcache.errors import CodedCacheError
from codedcache.model.codec import Bytes
from codedcache.protocol.frames import CHUNK_BYTES
from codedcache.protocol.messages import Role
from codedcache.system.files import write_private
from codedcache_client.log import log

PathLike = str | os.PathLike[str]
FORMAT = 1
_DIGEST_BYTES = 32


class FolderInUseError(CodedCacheError):
    pass


class _Versioned(BaseModel):
    format: int


class Identity(_Versioned):
    credential: str
    number: int | None = None
    host: str


class CacheFolder:
    """Locked for as long as it is open. A share's file is its bytes, then their SHA-256."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = FileLock(path / "lock", thread_local=False)
        try:
            with self.explained():
                path.mkdir(parents=True, exist_ok=True)
                try:
                    self._lock.acquire(blocking=False)
                except Timeout:
                    raise FolderInUseError(
                        f"Another client is using the cache folder {path}."
                    ) from None
                self.identity = self._load_identity()
            self.remember(self.identity.number)
        except BaseException:
            self._lock.release()
            raise

    @classmethod
    def from_pool(cls, pool: Path, role: Role) -> "CacheFolder":
        """The first folder in `pool` that no process has, preferring one that this host had.

        Replicas of a container share a volume and have no index, so this is how each finds its own.
        """
        host = socket.gethostname()
        ours = []
        for saved in pool.glob(f"{role}-*/cache.json"):
            with suppress(OSError, ValueError):
                if Identity.model_validate_json(saved.read_bytes()).host == host:
                    ours.append(int(saved.parent.name.removeprefix(f"{role}-")))
        numbers = itertools.chain(sorted(ours), itertools.count(1))
        while True:
            number = next(numbers)
            with suppress(FolderInUseError):
                folder = cls(pool / f"{role}-{number}")
                folder.remember(number)
                return folder

    def _load_identity(self) -> Identity:
        try:
            data = (self.path / "cache.json").read_bytes()
            if (found := _Versioned.model_validate_json(data).format) > FORMAT:
                raise CodedCacheError(
                    f"The cache in {self.path} has format {found}, and this release reads"
                    f" up to {FORMAT}; upgrade codedcache."
                )
            return Identity.model_validate_json(data)
        except ValidationError:
            log.warning("%s is damaged, so this client joins anew", self.path / "cache.json")
        except FileNotFoundError:
            pass
        return Identity(format=FORMAT, credential=secrets.token_urlsafe(32), host="")

    def remember(self, number: int | None) -> None:
        update = {"number": number, "host": socket.gethostname()}
        identity = self.identity.model_copy(update=update)
        if identity != self.identity:
            with self.explained():
                write_private(self.path / "cache.json", identity.model_dump_json())
            self.identity = identity

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise CodedCacheError(
                f"The cache folder {self.path} cannot be written: {error.strerror}."
            ) from None

    def keep_only(self, names: Collection[str]) -> dict[str, int]:
        """Delete every other share, and return the sizes on disk of these."""
        sizes = {}
        with self.explained(), os.scandir(self.path) as entries:
            for entry in entries:
                if entry.name in names:
                    sizes[entry.name] = entry.stat().st_size
                elif entry.name.startswith("file-") and entry.name.endswith(".share"):
                    os.unlink(entry)
        return sizes

    @staticmethod
    def stored_size(share_bytes: int) -> int:
        return share_bytes + _DIGEST_BYTES

    def open(self, name: str, share_bytes: int) -> FileIO | None:
        """A whole share for reading, or None if it is missing or has the wrong size."""
        try:
            file = FileIO(os.path.join(self.path, name))
        except FileNotFoundError:
            return None
        if os.fstat(file.fileno()).st_size == self.stored_size(share_bytes):
            return file
        file.close()
        return None

    def is_sound(self, name: str, share_bytes: int) -> bool:
        with suppress(OSError):
            if file := self.open(name, share_bytes):
                with file:
                    return _digest(name, file, share_bytes).digest() == file.read()
        return False

    def discard(self, name: str) -> None:
        with self.explained():
            (self.path / name).unlink(missing_ok=True)

    def append(self, name: str, share_bytes: int, pieces: Iterator[Bytes]) -> None:
        """Continue a share. If the pieces stop early, what has come is kept for next time."""
        with self.explained():
            try:
                with open(os.path.join(self.path, name), "a+b") as file:
                    held = file.tell()
                    file.seek(0)
                    digest = _digest(name, file, held)
                    for piece in pieces:
                        digest.update(piece)
                        held += file.write(piece)
                        if held == share_bytes:
                            file.write(digest.digest())
                            break
            except OSError:
                self.discard(name)
                raise

    def close(self) -> None:
        self._lock.release()


def _digest(name: str, file: FileIO | BufferedRandom, size: int) -> "hashlib._Hash":
    """The name is hashed too, so that one share cannot pass for another."""
    digest = hashlib.sha256(name.encode())
    while size > 0 and (data := file.read(min(size, CHUNK_BYTES))):
        digest.update(data)
        size -= len(data)
    return digest
