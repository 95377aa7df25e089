"""Taking in the files of the server's folder."""

from codedcache.support.names import quoted
from codedcache_server.library.checker import FileChecker
from codedcache_server.library.clashes import clashes
from codedcache_server.library.entry import read_digest
from codedcache_server.library.listing import first_files, list_folder
from codedcache_server.settings import ServerSettings
from codedcache_server.support.background import Background
from codedcache_server.support.notices import Notices


class FolderScanner:
    def __init__(
        self,
        checker: FileChecker,
        settings: ServerSettings,
        notices: Notices,
        background: Background,
    ) -> None:
        self._checker, self._settings = checker, settings
        self._notices, self._background = notices, background

    async def scan(self) -> None:
        """Take in the folder's new files, and notice any change to the known ones."""
        index = self._checker.index
        await self._checker.recheck(list(index.entries))
        if index.folder is None:
            return
        names, left_out = await self._background.run(
            list_folder, index.folder, self._settings.private_paths
        )
        if index.has_samples():
            names.sort(key=len)  # sample-2 before sample-10
        new, remarks = first_files(names, self._settings.files, index.numbers)
        left_out += remarks
        # Hashing may take minutes, so rounds and uploads go on meanwhile.
        readings = [
            (name, await self._background.run(read_digest, index.folder / name)) for name in new
        ]
        async with index.editing:
            uploads = [entry.info.name for entry in index.entries.values() if entry.upload]
            clashing = clashes(names, uploads)
            left_out += [
                f"Left out {quoted(name)}: an upload has that name." for name in sorted(clashing)
            ]
            found = []
            for name, reading in readings:
                if reading is None:
                    left_out.append(f"Left out {quoted(name)}: it is unreadable or being written.")
                elif name not in index.numbers and name not in clashing:
                    found.append((name, *reading))
            for sentence in left_out:
                self._notices.add(sentence)
            index.commit(
                [
                    index.new_entry(number, name, None, stamp, sha256)
                    for number, (name, stamp, sha256) in enumerate(found, len(index.entries) + 1)
                ]
            )
