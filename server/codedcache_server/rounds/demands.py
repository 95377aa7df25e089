"""Demands from users, gathered until all K have asked or the deadline passes."""

import time

from codedcache.protocol.reports import RoundOptions
from codedcache_server.errors import ConflictError
from codedcache_server.library.files import Library
from codedcache_server.placement.caches import Caches
from codedcache_server.rounds.queue import Rounds
from codedcache_server.support.notices import Notices, log
from codedcache_server.support.signals import Signal


class Demands:
    def __init__(self, rounds: Rounds, library: Library, caches: Caches, notices: Notices) -> None:
        self._library = library
        self._rounds, self._caches, self._notices = rounds, caches, notices
        self.waiting: dict[int, int] = {}
        self._refusals: dict[int, str] = {}
        """Why a user's last demand could not become a round. It learns when it asks again."""
        self._last_at = 0.0
        self._changed = Signal()

    def add(self, user: int, file: int) -> None:
        """Asking again for a file that is already on its way changes nothing."""
        users = self._caches.scheme.placement.users
        if user > users:
            raise ConflictError(
                f"User {user} has no part in this placement, which has K = {users}."
            )
        if refusal := self._refusals.pop(user, None):
            raise ConflictError(refusal)
        if self.waiting.get(user) != file and all(
            not delivery.round.is_pending(user) or delivery.demands[user] != file
            for delivery in self._rounds.open.values()
        ):
            log.info("user %d asked for file %d", user, file)
            self.waiting[user], self._last_at = file, time.monotonic()
            self._changed.notify()

    def withdraw(self, user: int) -> None:
        self.waiting.pop(user, None)
        self._refusals.pop(user, None)
        self._changed.notify()

    def _everyone_or_no_one(self) -> bool:
        return not 0 < len(self.waiting) < self._caches.scheme.placement.users

    async def gather(self) -> None:
        """Turn demands into rounds until cancelled."""
        while True:
            await self._changed.until(lambda: self.waiting)
            await self._changed.until(self._everyone_or_no_one, self._rounds.defaults["deadline"])
            await self._rounds.wait_for_room()
            demands = dict(self.waiting)
            try:
                await self._start(demands)
            # Any error, since no demand would be gathered again if this task ended.
            except Exception as error:
                self._notices.add(f"No round could start: {error}")
                self._refusals |= dict.fromkeys(demands, str(error))
            for user, file in demands.items():
                if self.waiting.get(user) == file:
                    del self.waiting[user]

    async def _start(self, demands: dict[int, int]) -> None:
        """A user whose file has gone is left out, and learns why when it asks again."""
        await self._library.recheck(demands.values())
        available = set(self._library.available())
        if possible := {user: file for user, file in demands.items() if file in available}:
            await self._rounds.start(possible, RoundOptions(), asked_at=self._last_at)
