"""From demands and options to a round's order and schedule."""

import secrets
from collections.abc import Mapping
from typing import Any, NamedTuple

from codedcache.model.plan import make_plan
from codedcache.protocol.messages import LinkSettings
from codedcache.protocol.reports import RoundOptions
from codedcache.schemes.uncoded import UncodedScheme
from codedcache_server.library.index import FileIndex
from codedcache_server.link.multicast import DEFAULT_RATE
from codedcache_server.link.outlets import Outlets
from codedcache_server.link.schedule import Schedule
from codedcache_server.placement.present import PresentPlacement
from codedcache_server.rounds.delivery import Order
from codedcache_server.rounds.history import plan_pages
from codedcache_server.support.background import Background

DEFAULTS = RoundOptions(transport="http", loss=0, burst=1, seed=1, deadline=10, patience=30)


def round_defaults(options: RoundOptions) -> dict[str, Any]:
    """Every option of a round, for a server that was started with these."""
    return {**DEFAULTS.model_dump(), **options.model_dump(exclude_none=True)}


class PlannedRound(NamedTuple):
    order: Order
    schedule: Schedule
    pages: list[str]


class Planner:
    def __init__(
        self,
        present: PresentPlacement,
        index: FileIndex,
        outlets: Outlets,
        background: Background,
        defaults: Mapping[str, Any],
    ) -> None:
        self._present, self._index, self._outlets = present, index, outlets
        self._background, self._defaults = background, defaults

    def _with_defaults(self, options: RoundOptions) -> dict[str, Any]:
        given = options.model_dump(exclude_unset=True)
        chosen = dict(self._defaults) | {
            name: value for name, value in given.items() if value is not None or name == "link_rate"
        }
        if chosen["transport"] == "multicast":
            chosen["link_rate"] = chosen["link_rate"] or DEFAULT_RATE
        return chosen

    async def plan(
        self,
        number: int,
        demands: Mapping[int, int],
        options: RoundOptions,
        *,
        uncoded: bool,
        asked_at: float,
    ) -> PlannedRound:
        chosen = self._with_defaults(options)
        link = LinkSettings.model_validate(chosen)
        files = {file: self._index.entries[file].info for file in demands.values()}
        scheme = self._present.scheme
        if uncoded:
            scheme = UncodedScheme(scheme.placement)
        order = Order(
            number=number,
            key=secrets.token_bytes(16),
            asked_at=asked_at,
            scheme=scheme.name,
            placement=self._present.number,
            revision=self._index.revision,
            files=files,
            link=link,
            group=self._outlets.group(link),
            deadline=chosen["deadline"],
            patience=chosen["patience"],
        )

        def prepare() -> PlannedRound:
            sizes = {file.number: file.size for file in files.values()}
            schedule = Schedule(
                make_plan(scheme, demands, sizes),
                sizes,
                lambda listing_bytes: self._outlets.frame_bytes(link, listing_bytes),
            )
            return PlannedRound(order, schedule, plan_pages(schedule))

        return await self._background.run(prepare)
