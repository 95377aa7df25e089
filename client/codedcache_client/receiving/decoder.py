"""Decodes frames from the cache alone: as they arrive where it can, and else when all have."""

from pathlib import Path

from codedcache.protocol.frames import Frame, Kind
from codedcache.protocol.messages import Task
from codedcache.support.ranges import RangeSet
from codedcache_client.cache.packets import Packets
from codedcache_client.receiving.assembly import Assembly
from codedcache_client.receiving.blocks import BlockDecoder
from codedcache_client.receiving.bundles import BundleDecoder
from codedcache_client.receiving.journal import Journal
from codedcache_client.receiving.pieces import PieceDecoder
from codedcache_client.receiving.stash import Stash
from codedcache_client.receiving.workbench import Workbench


class Decoder:
    def __init__(
        self, task: Task, packets: Packets, assembly: Assembly, journal: Journal, folder: Path
    ) -> None:
        self._packets, self._journal, self._stash = packets, journal, Stash(folder)
        self._blocks = BlockDecoder(task.file, packets, assembly, self._stash)
        bench = Workbench(task, packets, assembly, journal, self._stash, self._blocks)
        self._pieces, self._bundles = PieceDecoder(bench), BundleDecoder(bench)
        self._has_blocks = task.blocks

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

    def finish(self) -> None:
        """Once no frame is missing."""
        if self._has_blocks:
            with self._packets.turn:
                self._blocks.solve()
            self._journal.stashed = RangeSet()

    def close(self) -> None:
        self._packets.close()
        self._stash.close()
        self._journal.lose_stash()
