"""The N files: those found in a folder, which are read where they lie, and those uploaded."""

import asyncio
import hashlib
import json
import os
import secrets
from collections.abc import AsyncIterable, Callable, Iterable
from itertools import accumulate
from pathlib import Path

from pydantic import BaseModel

from codedcache import limits
from codedcache.errors import InputError
from codedcache.protocol.messages import FileInfo
from codedcache.support.names import find_file, quoted, require_name
from codedcache_server.errors import ConflictError, StorageError
from codedcache_server.library.samples import SAMPLES_FOLDER
from codedcache_server.library.scan import list_folder
from codedcache_server.settings import ServerSettings
from codedcache_server.support.background import Background
from codedcache_server.support.notices import Notices
from codedcache_server.support.store import Key, Store, Table

Stamp = tuple[int, int, int]


def stamp_of(status: os.stat_result) -> Stamp:
    """Changes whenever a file is written, even if its modification time is then set back."""
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


class Entry(BaseModel, frozen=True):
    info: FileInfo
    upload: str | None
    """Its name in the state folder, if it was uploaded."""
    stamp: Stamp
    added: int
    """The revision that first had this file."""
    changed: int
    """The revision that first had these contents."""


class Library:
    """Files keep their numbers for good. `revision` rises whenever caches have work to do."""

    def __init__(
        self, store: Store, settings: ServerSettings, notices: Notices, background: Background
    ) -> None:
        self._store, self._settings = store, settings
        self._notices, self._background = notices, background
        folder = settings.library
        self._uploads = store.folder / "files"
        self._uploads.mkdir(exist_ok=True)
        saved = store.get("settings", ("library", 0)) or {"revision": 0, "folder": None}
        self.revision: int = saved["revision"]
        self.folder: Path | None = folder.absolute() if folder else None
        if folder is None and saved["folder"]:
            self.folder = store.folder / saved["folder"]
        entries = [Entry.model_validate(saved) for saved in store.every("files")]
        self.entries = {entry.info.number: entry for entry in entries}
        self._numbers = {entry.info.name: entry.info.number for entry in entries}
        self._reading = asyncio.Lock()
        self.on_change: Callable[[], None] = lambda: None
        for unfinished in self._uploads.glob("*.part"):
            unfinished.unlink()

    def files(self) -> list[FileInfo]:
        return [entry.info for entry in self.entries.values()]

    def available(self) -> list[int]:
        return [number for number, entry in self.entries.items() if entry.info.available]

    def find(self, wanted: int | str) -> int:
        if isinstance(wanted, int) and wanted in self.entries:
            return wanted
        return find_file(wanted, self._numbers)

    def path(self, entry: Entry) -> Path:
        if entry.upload is None and self.folder is not None:
            return self.folder / entry.info.name
        return self._uploads / str(entry.upload)

    def advance(self, also: Iterable[tuple[Table, Key, str]]) -> None:
        """Start the next revision, and save these rows in the same transaction."""
        self._save(self.revision + 1, also)

    def _save(self, revision: int, rows: Iterable[tuple[Table, Key, str]]) -> None:
        folder = SAMPLES_FOLDER if self._has_samples() else self.folder and str(self.folder)
        saved = json.dumps({"revision": revision, "folder": folder})
        self._store.save([("settings", ("library", 0), saved), *rows])
        self.revision = revision

    def _has_samples(self) -> bool:
        return self.folder == self._store.folder / SAMPLES_FOLDER

    def _commit(self, entries: list[Entry]) -> None:
        rows: list[tuple[Table, Key, str]] = [
            ("files", (entry.info.number, 0), entry.model_dump_json()) for entry in entries
        ]
        changed = any(entry.changed > self.revision for entry in entries)
        self._save(self.revision + changed, rows)
        for entry in entries:
            self.entries[entry.info.number] = entry
            self._numbers[entry.info.name] = entry.info.number
        if changed:
            self.on_change()

    def _new_entry(
        self, number: int, name: str, upload: str | None, stamp: Stamp, sha256: str
    ) -> Entry:
        limits.require_files(number)
        info = FileInfo(number=number, name=name, size=stamp[0], sha256=sha256)
        revision = self.revision + 1
        return Entry(info=info, upload=upload, stamp=stamp, added=revision, changed=revision)

    async def upload(self, name: str, chunks: AsyncIterable[bytes]) -> FileInfo:
        """Store a file. Sending the same name and bytes again changes nothing."""
        require_name(name)
        stored = self._uploads / secrets.token_hex(12)
        unfinished, digest = stored.with_suffix(".part"), hashlib.sha256()
        try:
            with unfinished.open("xb") as file:
                async for chunk in chunks:
                    file.write(chunk)
                    digest.update(chunk)
                file.flush()
                await self._background.run(os.fsync, file.fileno())
            async with self._reading:
                old = self.entries.get(self._numbers.get(name, 0))
                if old and old.info.available:
                    if old.info.sha256 == digest.hexdigest():
                        return old.info
                    raise ConflictError(f"The library has another file named {quoted(name)}.")
                if not old and (other := _clashes([name], self._numbers).get(name)):
                    raise ConflictError(
                        f"No folder can hold both {quoted(name)} and the library's {quoted(other)}."
                    )
                number = old.info.number if old else len(self.entries) + 1
                unfinished.rename(stored)
                stamp = stamp_of(stored.stat())
                try:
                    self._commit(
                        [self._new_entry(number, name, stored.name, stamp, digest.hexdigest())]
                    )
                except (InputError, StorageError):
                    stored.unlink()
                    raise
                return self.entries[number].info
        except OSError as error:
            raise StorageError(f"{quoted(name)} cannot be stored: {error.strerror}.") from None
        finally:
            unfinished.unlink(missing_ok=True)

    async def scan(self) -> None:
        """Take in the folder's new files, and notice any change to the known ones."""
        await self.recheck(list(self.entries))
        if self.folder is None:
            return
        names, left_out = await self._background.run(
            list_folder, self.folder, self._settings.private_paths
        )
        if self._has_samples():
            names.sort(key=len)  # sample-2 before sample-10
        most = self._settings.files or limits.MAX_FILES
        new = [name for name in names if name not in self._numbers]
        known = len(names) - len(new)
        room = max(0, most - known)
        if len(new) > room:
            left_out.append(f"Left out all but the first {most} files, as N asks.")
        if known > most:
            left_out.append(f"The library keeps the files that it had, although N is {most}.")
        # Hashing may take minutes, so rounds and uploads go on meanwhile.
        readings = [
            (name, await self._background.run(_read, self.folder / name)) for name in new[:room]
        ]
        async with self._reading:
            uploads = [entry.info.name for entry in self.entries.values() if entry.upload]
            clashing = _clashes(names, uploads)
            left_out += [
                f"Left out {quoted(name)}: an upload has that name." for name in sorted(clashing)
            ]
            found = []
            for name, reading in readings:
                if reading is None:
                    left_out.append(f"Left out {quoted(name)}: it is unreadable or being written.")
                elif name not in self._numbers and name not in clashing:
                    found.append((name, *reading))
            for sentence in left_out:
                self._notices.add(sentence)
            self._commit(
                [
                    self._new_entry(number, name, None, stamp, sha256)
                    for number, (name, stamp, sha256) in enumerate(found, len(self.entries) + 1)
                ]
            )

    async def recheck(self, numbers: Iterable[int]) -> None:
        """Hash again those of these files that look changed."""
        if not (suspects := self._suspects(numbers)):
            return
        async with self._reading:
            readings = [
                (entry, await self._background.run(_read, self.path(entry)))
                for entry in self._suspects(entry.info.number for entry in suspects)
            ]
            updated = []
            for entry, reading in readings:
                stamp, sha256 = reading or (entry.stamp, entry.info.sha256)
                update = {"size": stamp[0], "sha256": sha256, "available": reading is not None}
                info = entry.info.model_copy(update=update)
                changed = entry.changed
                if info != entry.info:
                    changed = self.revision + 1
                    what = "has changed, so it is placed anew" if reading else "cannot be read now"
                    self._notices.add(f"The library's file {quoted(info.name)} {what}.")
                updated.append(
                    entry.model_copy(update={"info": info, "stamp": stamp, "changed": changed})
                )
            if updated:
                self._commit(updated)

    def _suspects(self, numbers: Iterable[int]) -> list[Entry]:
        entries = [self.entries[number] for number in set(numbers)]
        return [one for one in entries if not (one.info.available and self.looks_unchanged(one))]

    def looks_unchanged(self, entry: Entry) -> bool:
        try:
            return stamp_of(self.path(entry).stat()) == entry.stamp
        except OSError:
            return False


def _clashes(names: Iterable[str], others: Iterable[str]) -> dict[str, str]:
    """Each name that no folder could hold beside one of `others`, with that other.

    >>> _clashes(["a", "ab", "c/d", "e"], ["a/b", "c", "e"])
    {'a': 'a/b', 'c/d': 'c', 'e': 'e'}
    """
    files: set[str] = set()
    owners: dict[str, str] = {}
    for other in others:
        files.add(other)
        for path in _paths_to(other):
            owners.setdefault(path, other)
    return {
        name: owners[path]
        for name in names
        for path in _paths_to(name)
        if path in (owners if path == name else files)
    }


def _paths_to(name: str) -> Iterable[str]:
    """Each folder on the way to this name, and then the name."""
    return accumulate(name.split("/"), lambda folder, part: f"{folder}/{part}")


def _read(path: Path) -> tuple[Stamp, str] | None:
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
