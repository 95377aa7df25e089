"""Ties the server's parts together, and tells each member what is asked of it."""

import asyncio
from collections.abc import AsyncGenerator

from codedcache.errors import InputError
from codedcache.model.plan import default_demands
from codedcache.options.resolving import users_of
from codedcache.protocol.messages import Assignment
from codedcache.protocol.reports import PlacementRequest, PlacementStatus, RoundRequest
from codedcache_server.errors import ConflictError
from codedcache_server.library.files import Library
from codedcache_server.library.samples import make_samples
from codedcache_server.library.scan import list_folder
from codedcache_server.link.multicast import Multicast
from codedcache_server.placement.caches import Caches
from codedcache_server.placement.roster import Member, Members
from codedcache_server.rounds.demands import Demands
from codedcache_server.rounds.queue import Rounds
from codedcache_server.settings import ServerSettings
from codedcache_server.support.background import Background
from codedcache_server.support.metrics import Metrics
from codedcache_server.support.notices import Notices
from codedcache_server.support.signals import Signal
from codedcache_server.support.store import Store

KEEPALIVE_SECONDS = 5.0


class Hub:
    def __init__(self, settings: ServerSettings, store: Store, multicast: Multicast) -> None:
        self.settings = settings
        self.closing = False
        self.changed = Signal()
        self.notices = Notices()
        self._background = Background()
        self.library = Library(store, settings, self.notices, self._background)
        self.members = Members(store, self.changed)
        self.caches = Caches(
            store, self.library, self.members, self.notices, self._background, settings.schemes
        )
        self.rounds = Rounds(
            store,
            self.library,
            self.members,
            self.caches,
            self.notices,
            self.changed,
            self._background,
            multicast,
            settings.rounds,
        )
        self.demands = Demands(self.rounds, self.library, self.caches, self.notices)
        self.metrics = Metrics(
            {
                "files": ("Files in the library.", lambda: len(self.library.available())),
                "open_rounds": ("Rounds that have not ended.", lambda: len(self.rounds.open)),
                "members_online": (
                    "Connected users and cache nodes.",
                    lambda: sum(member.online for member in self.members),
                ),
            }
        )
        self.rounds.on_end = self.metrics.count_round

    async def open(self) -> None:
        settings, library = self.settings, self.library
        planned_files = settings.files or users_of(settings.placement)
        # Refuse an impossible scheme before hashing a large library. Only M depends on its count.
        if settings.placement.memory is None:
            self.caches.build(settings.placement, planned_files)
        if settings.sample_size is not None and not (
            settings.library and list_folder(settings.library, settings.private_paths).names
        ):
            seed = self.rounds.defaults["seed"]
            library.folder = make_samples(settings.state, planned_files, settings.sample_size, seed)
        await library.scan()
        if settings.library and not library.available():
            raise InputError(f"The folder {settings.library} has no files to serve.")
        self.caches.open(settings.placement, len(library.available()) or planned_files)
        library.on_change = self._files_changed
        self.members.on_join_or_leave = self._member_changed
        self._gathering = asyncio.create_task(self.demands.gather())

    async def close(self) -> None:
        """End every open stream, which would otherwise hold up the shutdown."""
        self.closing = True
        self._gathering.cancel()
        self._background.stop()
        await self.rounds.shut_down()
        for member in self.members:
            member.nudge()
        self.changed.notify()

    def _files_changed(self) -> None:
        self.rounds.fail_outdated()
        for member in self.members:
            member.nudge()

    def _member_changed(self, member: Member) -> None:
        for neighbour in self.caches.neighbours(member):
            neighbour.nudge()

    async def place(self, request: PlacementRequest) -> None:
        async with self.rounds.accepting:
            if self.rounds.open:
                raise ConflictError(f"Round {min(self.rounds.open)} is open; wait for it to end.")
            self.caches.place(*await self.caches.prepare(request))
        for user in [
            user for user in self.demands.waiting if user > self.caches.scheme.placement.users
        ]:
            self.demands.withdraw(user)

    def count_share(self, member: Member, size: int, *, repair: bool) -> None:
        if repair:
            member.repair_bytes += size
            self.metrics.cache_repair_bytes.inc(size)
            self.rounds.count_cache_repair(size)
        else:
            member.placement_bytes += size
            self.metrics.placement_bytes.inc(size)

    def placement_status(self) -> PlacementStatus:
        return self.caches.status(self.demands.waiting, self.notices.since(0))

    async def start_round(self, request: RoundRequest) -> int:
        users, wanted = self.caches.scheme.placement.users, request.demands
        if not (available := self.library.available()):
            raise InputError("The library has no files; upload some first.")
        if wanted is None:
            wanted = [available[at - 1] for at in default_demands(users, len(available))]
        if len(wanted) != users:
            raise InputError(f"Give one demand for each of the {users} users, not {len(wanted)}.")
        demands = {
            user: self.library.find(file) for user, file in enumerate(wanted, 1) if file is not None
        }
        return await self.rounds.start(demands, request, uncoded=request.uncoded)

    def _assignment(self, member: Member) -> Assignment:
        revision = self.library.revision
        if member.role == "node":
            return Assignment(revision=revision, readers=self.caches.readers_for(member))
        return Assignment(
            revision=revision,
            tasks=self.rounds.tasks_for(member.number),
            nodes=self.caches.nodes_for(member),
        )

    async def events(self, member: Member) -> AsyncGenerator[bytes]:
        """A line of JSON for each new assignment, and an empty line to show life."""
        sent = None
        try:
            with self.members.connected(member):
                while self.members.is_current(member) and not self.closing:
                    member.stale = False
                    assignment = self._assignment(member)
                    yield (
                        b"\n"
                        if assignment == sent
                        else f"{assignment.model_dump_json()}\n".encode()
                    )
                    sent = assignment
                    await member.wake.until(lambda: member.stale, KEEPALIVE_SECONDS)
        finally:
            # A client asks again when it reconnects, and one that has gone is not waited for.
            if member.role == "user" and not member.online:
                self.demands.withdraw(member.number)
