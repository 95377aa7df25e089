"""Decodes frames as they arrive, from the cache alone."""

from pathlib import Path

from codedcache.protocol.frames import Frame, Kind
from codedcache.protocol.messages import Task
from codedcache_client.cache.packets import Packets
from codedcache_client.receiving.assembly import Assembly
from codedcache_client.receiving.bundles import BundleDecoder
from codedcache_client.receiving.journal import Journal
from codedcache_client.receiving.pieces import PieceDecoder
from codedcache_client.receiving.stash import Stash


class Decoder:
    def __init__(
        self, task: Task, packets: Packets, assembly: Assembly, journal: Journal, folder: Path
    ) -> None:
        self._packets, self._stash = packets, Stash(folder)
        self._pieces = PieceDecoder(task, packets, assembly, journal.missing, journal.codewords)
        self._bundles = BundleDecoder(task, packets, assembly, journal.missing, self._stash)

    def take(self, frame: Frame) -> None:
        if frame.kind in (Kind.BUNDLE, Kind.MIX):
            with self._packets.turn:
                self._bundles.take(frame)
        else:
            self.flush()
            self._pieces.take(frame)

    def flush(self) -> None:
        """Decode what is waiting for more of its kind. Only then is `missing` up to date."""
        self._bundles.flush()

    def close(self) -> None:
        self._packets.close()
        self._stash.close()
