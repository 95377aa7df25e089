"""What the decoders of pieces and of bundles both work with."""

from typing import NamedTuple

from codedcache.protocol.messages import Task
from codedcache_client.cache.packets import Packets
from codedcache_client.receiving.assembly import Assembly
from codedcache_client.receiving.blocks import BlockDecoder
from codedcache_client.receiving.journal import Journal
from codedcache_client.receiving.stash import Stash


class Workbench(NamedTuple):
    task: Task
    packets: Packets
    assembly: Assembly
    journal: Journal
    stash: Stash
    blocks: BlockDecoder
