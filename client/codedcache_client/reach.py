"""The caches in a user's reach for one round."""

from collections import Counter

from codedcache_client.inventory import Inventory
from codedcache_client.keeper import Keeper
from codedcache_client.membership import Membership
from codedcache_client.packets import LocalShares, Packets


class Reach:
    def __init__(self, membership: Membership, keeper: Keeper, inventory: Inventory) -> None:
        self._membership, self._keeper, self.inventory = membership, keeper, inventory
        self.node_bytes: Counter[int] = Counter()

    def open(self) -> Packets:
        return Packets(self.inventory, LocalShares(self._membership.folder, self.inventory))

    def mend(self, *, distrust: bool) -> None:
        self._keeper.mend(self.inventory.files, distrust=distrust)

    def close(self) -> None:
        pass
