"""The present placement: its scheme, and how it is stored, resumed and replaced."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from codedcache.errors import InputError
from codedcache.model.scheme import Scheme
from codedcache.options.resolving import scheme_for, surprises, users_of
from codedcache.protocol.messages import PartInfo
from codedcache.protocol.reports import PlacementRequest
from codedcache.schemes.pda import PdaScheme
from codedcache.schemes.registry import Family
from codedcache.support.ranges import Range
from codedcache.support.vectors import runs_of
from codedcache_server.library.index import FileIndex
from codedcache_server.placement import format_1_array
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


def _as_stored(options: PlacementRequest) -> dict[str, Any]:
    return options.model_dump(mode="json", exclude_unset=True, exclude_none=True)


def users_of_known_array(store: Store, options: PlacementRequest) -> int | None:
    """K, if the last start had these same options with an array, which is then not judged again."""
    document = store.get("settings", _KEY) if options.pda is not None else None
    saved = StoredPlacement.model_validate(document) if document else None
    if options.pda is None or not saved or saved.options != _as_stored(options):
        return None
    if saved.request.get("pda") == options.pda and (array := saved.array_scheme()):
        return array.placement.users
    try:
        return users_of(options)
    except InputError:
        return len(format_1_array.cells_of(options.pda)[0])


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
        self._options = _as_stored(options)
        self.number = saved.number if saved else 0
        if not (saved and self._options in ({}, saved.options)):
            self.replace(self.resolve(options, files))
            return
        self._options = saved.options
        request, array = saved.to_request(), saved.array_scheme()
        resumed = (
            ResolvedRequest(request, saved.files, array)
            if array
            else self.resolve(request, saved.files)
        )
        if array and saved.array is None and not self._reads_as(request, array):
            notices.add(
                "The array keeps the reading that filled the caches, which today's reader would"
                " not choose. Place it anew to have it read again."
            )
        if unknown := saved.unknown_options():
            notices.add(f"Placing anew without {', '.join(unknown)}, which this release lacks.")
            self.replace(resumed)
        else:
            self._use(resumed.scheme, saved.revision)

    def _reads_as(self, request: PlacementRequest, array: PdaScheme) -> bool:
        try:
            scheme = scheme_for(request, 1, self.families)
        except InputError:
            return False
        return isinstance(scheme, PdaScheme) and scheme.plain == array.plain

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
            array=scheme.plain if isinstance(scheme, PdaScheme) else None,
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
