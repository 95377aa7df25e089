"""Accepts rounds, gives each its turn on the link, and sees it to its end."""

import asyncio
import secrets
import time
from collections.abc import AsyncGenerator, Callable, Iterable, Mapping
from contextlib import suppress

from codedcache.errors import CodedCacheError, InputError
from codedcache.model.plan import make_plan
from codedcache.protocol.messages import LinkSettings, Task
from codedcache.protocol.reports import RoundOptions, RoundSummary
from codedcache.schemes.uncoded import UncodedScheme
from codedcache.support.names import quoted
from codedcache_server.errors import ConflictError, NotFoundError, StorageError
from codedcache_server.library.files import Library
from codedcache_server.library.reader import FileChangedError, Reader
from codedcache_server.link.multicast import DEFAULT_RATE, Multicast
from codedcache_server.link.schedule import Schedule
from codedcache_server.link.sender import Link, Outlet, Pacer
from codedcache_server.link.spool import Spool, stream_frame_bytes
from codedcache_server.placement.caches import Caches
from codedcache_server.placement.roster import Member, Members
from codedcache_server.rounds.delivery import Delivery, Order
from codedcache_server.rounds.history import History, Record, plan_pages
from codedcache_server.support.background import Background
from codedcache_server.support.notices import Notices, log
from codedcache_server.support.signals import Signal
from codedcache_server.support.store import Store

MAX_OPEN_ROUNDS = 16
_OPEN_FILES = 128
DEFAULTS = RoundOptions(transport="http", loss=0, burst=1, seed=1, deadline=10, patience=30)


class Rounds:
    def __init__(
        self,
        store: Store,
        library: Library,
        members: Members,
        caches: Caches,
        notices: Notices,
        changed: Signal,
        background: Background,
        multicast: Multicast,
        defaults: RoundOptions,
    ) -> None:
        self._store, self._library, self._members, self._caches = store, library, members, caches
        self._notices, self._changed, self._multicast = notices, changed, multicast
        self._background = background
        self.defaults = {**DEFAULTS.model_dump(), **defaults.model_dump(exclude_none=True)}
        self.history = History(store)
        self.open: dict[int, Delivery] = {}
        self.accepting = asyncio.Lock()
        """Held while a round is planned, so that the placement cannot change under it."""
        self.on_end: Callable[[RoundSummary, Iterable[str]], None] = lambda summary, outcomes: None
        self._pacer = Pacer()
        self._spools: dict[int, Spool] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def start(
        self,
        demands: Mapping[int, int],
        options: RoundOptions,
        *,
        uncoded: bool = False,
        asked_at: float | None = None,
    ) -> int:
        """Plan a round and open it. Returns its number."""
        asked_at = asked_at or time.monotonic()
        if not demands:
            raise InputError("A round needs at least one demand.")
        given = options.model_dump(exclude_unset=True)
        chosen = self.defaults | {
            name: value for name, value in given.items() if value is not None or name == "link_rate"
        }
        if chosen["transport"] == "multicast":
            chosen["link_rate"] = chosen["link_rate"] or DEFAULT_RATE
        link = LinkSettings.model_validate(chosen)
        async with self.accepting:
            if len(self.open) >= MAX_OPEN_ROUNDS:
                raise ConflictError(f"{MAX_OPEN_ROUNDS} rounds are open; wait for one to end.")
            await self.require_available(set(demands.values()))
            files = {file: self._library.entries[file].info for file in demands.values()}
            scheme = self._caches.scheme
            if uncoded:
                scheme = UncodedScheme(scheme.placement)
            order = Order(
                number=self.history.last_number + 1,
                key=secrets.token_bytes(16),
                asked_at=asked_at,
                scheme=scheme.name,
                placement=self._caches.number,
                revision=self._library.revision,
                files=files,
                link=link,
                group=self._multicast.group if link.transport == "multicast" else None,
                deadline=chosen["deadline"],
                patience=chosen["patience"],
            )

            def prepare() -> tuple[Schedule, list[str]]:
                sizes = {number: file.size for number, file in files.items()}
                fit = (
                    self._multicast.frame_bytes
                    if order.group
                    else lambda _: stream_frame_bytes(link)
                )
                schedule = Schedule(make_plan(scheme, demands, sizes), sizes, fit)
                return schedule, plan_pages(schedule)

            self._open(order, *await self._background.run(prepare))
            return order.number

    async def wait_for_room(self) -> None:
        await self._changed.until(lambda: len(self.open) < MAX_OPEN_ROUNDS)

    async def require_available(self, files: set[int]) -> None:
        await self._library.recheck(files)
        for file in files:
            if not (info := self._library.entries[file].info).available:
                raise InputError(f"The library's file {quoted(info.name)} cannot be read now.")

    def _open(self, order: Order, schedule: Schedule, pages: list[str]) -> None:
        spool = self._spool(order.number)
        outlet: Outlet = self._multicast.open(order.key) if order.group else spool
        delivery = Delivery(order, schedule, Link(outlet, self._pacer, order.link.link_rate))
        record = Record(delivery, self._store, self._notices)
        record.create(pages)
        spool.link = order.link
        self.history.last_number = order.number
        self.history.records[order.number] = record
        self.open[order.number] = delivery
        log.info("round %d: opened for %d users", order.number, len(delivery.demands))
        task = asyncio.create_task(self._run(record))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        self._changed.notify()

    async def _run(self, record: Record) -> None:
        delivery = record.delivery
        order = delivery.order
        try:
            await self._changed.until(
                lambda: delivery.round.ended or self._is_turn_of(order.number)
            )
            await self._library.recheck(order.files)
            self.fail_outdated()
            delivery.round.begin(time.monotonic())
            delivery.announced = True
            self._nudge(list(delivery.demands))
            with Reader(self._library, _OPEN_FILES) as reader:
                await delivery.run(
                    reader,
                    joined=lambda user: self._members.get("user", user) is not None,
                    placed=lambda user: self._caches.is_placed(user, order.revision),
                    checkpoint=lambda: self._nudge(record.update()),
                )
        except CodedCacheError as error:
            delivery.fail(str(error))
        except OSError as error:
            delivery.fail(f"The server could not send the broadcast: {error.strerror}.")
        except Exception as error:
            log.exception("round %d: internal error", order.number)
            delivery.fail(f"The server met an internal error: {error!r}.")
        finally:
            self._close(record)

    def cancel(self, number: int) -> None:
        """A round that has ended stays as it is."""
        if number > self.history.last_number:
            raise NotFoundError(f"There is no round {number}.")
        if delivery := self.open.get(number):
            delivery.fail("The operator cancelled this round.")
            self._changed.notify()

    def _is_turn_of(self, number: int) -> bool:
        """A round follows the broadcasts of earlier ones, as soon as one of its users is free."""
        users = self.open[number].demands
        return all(
            other.round.passes and not all(map(other.round.is_pending, users))
            for earlier, other in self.open.items()
            if earlier < number
        )

    def _close(self, record: Record) -> None:
        delivery = record.delivery
        number = delivery.order.number
        delivery.link.outlet.close()
        self._spools.pop(number).close()
        del self.open[number]
        self.on_end(record.summary(), (one.outcome for one in delivery.round.receivers.values()))
        with suppress(StorageError):
            record.update()
            del self.history.records[number]
        log.info("round %d: %s %s", number, delivery.round.state, delivery.round.error or "")
        self._nudge(list(delivery.demands))
        self._changed.notify()

    def _nudge(self, users: list[int]) -> None:
        for user in users:
            if member := self._members.get("user", user):
                member.nudge()
        self._changed.notify()

    async def recheck_files(self) -> None:
        """A fault at a client may really be a file that has changed under an open round."""
        await self._library.recheck(
            {file for one in self.open.values() for file in one.order.files}
        )

    def fail_outdated(self) -> None:
        """Fail each round whose files are no longer the ones that it was planned for."""
        for delivery in self.open.values():
            for number, file in delivery.order.files.items():
                if self._library.entries[number].info != file:
                    delivery.fail(str(FileChangedError(number, file.name)))
        self._changed.notify()

    def tasks_for(self, user: int) -> list[Task]:
        return [task for delivery in self.open.values() if (task := delivery.task_for(user))]

    def awaiting(self, number: int, user: int) -> Delivery:
        """The open round that still waits for this user, who has just been heard from."""
        delivery = self.open.get(number)
        if delivery is None or not (delivery.announced and delivery.round.is_pending(user)):
            raise ConflictError(f"Round {number} is not waiting for user {user}.")
        # A client takes its rounds one at a time, so later ones must not give it up meanwhile.
        for later, other in self.open.items():
            if later > number and other.round.is_pending(user):
                other.round.note_activity(user, time.monotonic())
        return delivery

    def cache_is_filling(self, member: Member, *, anew: bool = False) -> None:
        users = [member] if member.role == "user" else self._caches.neighbours(member)
        for delivery in self.open.values():
            for user in users:
                if delivery.round.is_pending(user.number):
                    delivery.round.note_activity(user.number, time.monotonic(), setback=anew)

    def count_cache_repair(self, size: int) -> None:
        for number in self.open:
            self.history.records[number].cache_repair_bytes += size

    def listen(self, number: int | None, user: int | None) -> AsyncGenerator[bytes]:
        upcoming = self.history.last_number + 1
        number = number or max(self.open, default=upcoming)
        if number > upcoming:
            raise NotFoundError(f"There is no round {number}; the next one is {upcoming}.")
        if number < upcoming and number not in self.open:
            raise ConflictError(f"Round {number} has ended.")
        if number in self.open and self.open[number].order.group:
            raise ConflictError(f"Round {number} goes out by multicast, not over HTTP.")
        return self._spool(number).listen(user)

    def _spool(self, number: int) -> Spool:
        if number not in self._spools:
            self._spools[number] = Spool(self._store.folder)
        return self._spools[number]

    async def shut_down(self) -> None:
        for delivery in self.open.values():
            delivery.fail("The server stopped during this round.")
        self._changed.notify()
        await asyncio.gather(*self._tasks)
        for spool in self._spools.values():
            spool.close()
