"""The placement phase: the present scheme, what each cache should hold, and whether it does."""

import asyncio
import hmac
import json
from collections import Counter
from collections.abc import Mapping

from codedcache.errors import InputError
from codedcache.model.layout import Share
from codedcache.model.scheme import Scheme
from codedcache.options.resolving import scheme_for, surprises
from codedcache.protocol.messages import Manifest, NodeAddress, PartInfo
from codedcache.protocol.reports import MemberStatus, PlacementRequest, PlacementStatus
from codedcache.schemes.registry import FAMILIES, Family
from codedcache.support.ranges import runs
from codedcache_server.errors import ConflictError
from codedcache_server.library.files import Library
from codedcache_server.placement.roster import Member, Members, digest_of
from codedcache_server.support.background import Background
from codedcache_server.support.notices import Notices, log
from codedcache_server.support.store import Store


class Caches:
    """Under dedicated caches user k holds cache k; under multi-access node k does."""

    scheme: Scheme
    number: int
    revision: int
    """The library's revision when this placement began."""

    def __init__(
        self,
        store: Store,
        library: Library,
        members: Members,
        notices: Notices,
        background: Background,
        families: Mapping[str, Family],
    ) -> None:
        self._notices, self._background = notices, background
        self._store, self._library, self._members = store, library, members
        self._families = {**FAMILIES, **families}
        self.turn = asyncio.Lock()
        """Held by the share stream that is reading its next batch."""

    def open(self, options: PlacementRequest, files: int) -> None:
        """Resume the stored placement, unless these start-up options differ from the last ones."""
        saved = self._store.get("settings", ("placement", 0))
        given = options.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        self.number = saved["number"] if saved else 0
        if saved and given in ({}, saved["options"]):
            self._options = saved["options"]
            request = PlacementRequest.model_validate(saved["request"])
            self._use(self.build(request, saved["files"]), saved["revision"])
        else:
            self._options = given
            self.place(options, files, self.build(options, files))

    def build(self, request: PlacementRequest, files: int) -> Scheme:
        return scheme_for(request, files, self._families)

    async def prepare(self, request: PlacementRequest) -> tuple[PlacementRequest, int, Scheme]:
        """Build the scheme that a request means, as the arguments of `place`."""
        if request.users is None and request.pda is None:
            request = request.model_copy(update={"users": self.scheme.placement.users})
        files = len(self._library.available())
        if request.memory is not None and not files:
            raise InputError("A memory is counted in files, so upload the files first.")
        return request, files, await self._background.run(self.build, request, files)

    def place(self, request: PlacementRequest, files: int, scheme: Scheme) -> None:
        saved = {
            "number": self.number + 1,
            "revision": self._library.revision + 1,
            "request": request.model_dump(mode="json"),
            "files": files,
            "options": self._options,
        }
        self._library.advance([("settings", ("placement", 0), json.dumps(saved))])
        self.number += 1
        self._use(scheme, self._library.revision)
        log.info("placement %d: %s, K = %d", self.number, scheme.name, scheme.placement.users)
        for sentence in surprises(request, scheme, files):
            self._notices.add(sentence)
        for member in self._members:
            member.placement_bytes = member.repair_bytes = 0
            member.nudge()
        self._members.save(*self._members)

    def _use(self, scheme: Scheme, revision: int) -> None:
        self.scheme, self.revision = scheme, revision
        placement = scheme.placement
        self.packet_runs = [runs(cache) for cache in placement.caches]
        self._parts = [
            PartInfo(fraction=str(part.fraction), packets=part.packets)
            for part in placement.layout.parts
        ]

    def holds_cache(self, member: Member) -> bool:
        placement = self.scheme.placement
        return member.number <= placement.users and (member.role == "node") == (
            placement.access > 1
        )

    def manifest(self, member: Member) -> Manifest:
        placement = self.scheme.placement
        caches: tuple[int, ...] = (member.number,) if self.holds_cache(member) else ()
        if member.role == "user" and member.number <= placement.users:
            caches = placement.caches_of(member.number)
        return Manifest(
            revision=self._library.revision,
            access=placement.access,
            parts=self._parts,
            caches={cache: self.packet_runs[cache - 1] for cache in caches},
            holds_cache=self.holds_cache(member),
            files=self._library.files(),
        )

    def confirm(self, member: Member, revision: int) -> None:
        if revision > self._library.revision:
            raise ConflictError(f"There is no revision {revision} yet.")
        member.revision = revision
        self._members.save(member)
        log.info("%s holds revision %d", member, revision)

    def is_placed(self, user: int, revision: int) -> bool:
        """Whether this user, and each node that it reads, has confirmed this revision."""
        members = [self._members.get("user", user)]
        if self.scheme.placement.access > 1:
            caches = self.scheme.placement.caches_of(user)
            members += [self._members.get("node", cache) for cache in caches]
        return all(member and member.revision >= revision for member in members)

    def is_ready(self) -> bool:
        placement = self.scheme.placement
        ready = Counter(
            member.role
            for member in self._members
            if member.online
            and member.number <= placement.users
            and member.revision == self._library.revision
        )
        return ready["user"] == placement.users and (
            placement.access == 1 or ready["node"] == placement.users
        )

    def neighbours(self, member: Member) -> list[Member]:
        """The nodes that a user reads, or the users who read a node."""
        placement = self.scheme.placement
        if placement.access == 1 or member.number > placement.users:
            return []
        if member.role == "user":
            found = [self._members.get("node", at) for at in placement.caches_of(member.number)]
        else:
            found = [self._members.get("user", at) for at in placement.readers_of(member.number)]
        return [other for other in found if other]

    def nodes_for(self, user: Member) -> dict[int, NodeAddress]:
        return {
            node.number: NodeAddress(url=node.url, ticket=_ticket(user, node))
            for node in self.neighbours(user)
            if node.url
        }

    def readers_for(self, node: Member) -> dict[str, int]:
        return {digest_of(_ticket(user, node)): user.number for user in self.neighbours(node)}

    def status(self, wants: Mapping[int, int], notices: list[str]) -> PlacementStatus:
        placement = self.scheme.placement
        files = [file for file in self._library.files() if file.available]
        sizes = Counter(file.size for file in files)
        return PlacementStatus(
            number=self.number,
            revision=self._library.revision,
            scheme=self.scheme.name,
            schemes=list(self._families),
            users=placement.users,
            files=len(files),
            access=placement.access,
            subpackets=placement.packets,
            memory=str(placement.cached_fraction * len(files)),
            cached_fraction=str(placement.cached_fraction),
            cache_bytes=sum(
                Share(placement.layout, size, self.packet_runs[0]).size * count
                for size, count in sizes.items()
            ),
            parts=self._parts,
            caches=self.packet_runs,
            ready=self.is_ready(),
            members=[
                MemberStatus(
                    role=member.role,
                    number=member.number,
                    online=member.online,
                    ready=member.revision == self._library.revision,
                    wants=wants.get(member.number) if member.role == "user" else None,
                    placement_bytes=member.placement_bytes,
                    cache_repair_bytes=member.repair_bytes,
                )
                for member in sorted(self._members, key=lambda one: (one.role, one.number))
            ],
            notices=notices,
        )


def _ticket(user: Member, node: Member) -> str:
    """Good at this one node only, and void once either number changes hands."""
    return hmac.new(node.digest.encode(), user.digest.encode(), "sha256").hexdigest()
