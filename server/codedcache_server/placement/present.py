"""The present placement: its scheme, and how it is stored, resumed and replaced."""

import json
from collections.abc import Mapping
from typing import NamedTuple

from codedcache.errors import InputError
from codedcache.model.scheme import Scheme
from codedcache.options.resolving import scheme_for, surprises
from codedcache.protocol.messages import PartInfo
from codedcache.protocol.reports import PlacementRequest
from codedcache.schemes.registry import Family
from codedcache.support.ranges import Range
from codedcache.support.vectors import runs_of
from codedcache_server.library.index import FileIndex
from codedcache_server.placement.roster import Member, Members
from codedcache_server.placement.stored import StoredPlacement
from codedcache_server.support.background import Background
from codedcache_server.support.notices import Notices, log
from codedcache_server.support.store import Store

_KEY = ("placement", 0)
_FEW_RUNS = 100


class ResolvedRequest(NamedTuple):
    """A request, the N that it was read with, and the scheme that it then means."""

    request: PlacementRequest
    files: int
    scheme: Scheme


class PresentPlacement:
    """Under dedicated caches user k holds cache k; under multi-access node k does."""

    def __init__(
        self,
        store: Store,
        index: FileIndex,
        members: Members,
        notices: Notices,
        families: Mapping[str, Family],
        options: PlacementRequest,
        files: int,
    ) -> None:
        """Resume the stored placement, unless these start-up options differ from the last ones."""
        self._index, self._members, self._notices = index, members, notices
        self.families = families
        document = store.get("settings", _KEY)
        saved = StoredPlacement.model_validate(document) if document else None
        self._options = options.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        self.number = saved.number if saved else 0
        if not (saved and self._options in ({}, saved.options)):
            self.replace(self.resolve(options, files))
            return
        self._options = saved.options
        resumed = self.resolve(saved.to_request(), saved.files)
        if unknown := saved.unknown_options():
            notices.add(f"Placing anew without {', '.join(unknown)}, which this release lacks.")
            self.replace(resumed)
        else:
            self._use(resumed.scheme, saved.revision)

    def resolve(self, request: PlacementRequest, files: int) -> ResolvedRequest:
        return ResolvedRequest(request, files, scheme_for(request, files, self.families))

    async def prepare(self, request: PlacementRequest, background: Background) -> ResolvedRequest:
        """Resolve an operator's request against the present K and N."""
        if request.users is None and request.pda is None:
            request = request.model_copy(update={"users": self.scheme.placement.users})
        files = len(self._index.available())
        if request.memory is not None and not files:
            raise InputError("A memory is counted in files, so upload the files first.")
        return await background.run(self.resolve, request, files)

    def replace(self, resolved: ResolvedRequest) -> None:
        request, files, scheme = resolved
        saved = StoredPlacement(
            number=self.number + 1,
            revision=self._index.revision + 1,
            request=request.model_dump(mode="json"),
            files=files,
            options=self._options,
        )
        self._index.advance([("settings", _KEY, json.dumps(saved.model_dump()))])
        self.number += 1
        self._use(scheme, self._index.revision)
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
        self._first_runs: dict[int, list[list[Range]]] = {}
        self.parts = [
            PartInfo(fraction=str(part.fraction), packets=part.packets)
            for part in placement.layout.parts
        ]

    def packet_runs(self, cache: int, most: int | None = None) -> list[Range]:
        runs = runs_of(self.scheme.placement.held[cache - 1], 1)[:most]
        return list(zip(*runs.T.tolist(), strict=True))

    def all_runs(self, most: int | None) -> list[list[Range]]:
        """Those of each cache. A short list is polled, and so is kept."""
        caches = range(1, self.scheme.placement.users + 1)
        if most is None or most > _FEW_RUNS:
            return [self.packet_runs(cache, most) for cache in caches]
        if most not in self._first_runs:
            self._first_runs = {most: [self.packet_runs(cache, most) for cache in caches]}
        return self._first_runs[most]

    def holds_cache(self, member: Member) -> bool:
        placement = self.scheme.placement
        return member.number <= placement.users and (member.role == "node") == (
            placement.access > 1
        )
