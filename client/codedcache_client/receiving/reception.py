"""One user's side of one round: listen, decode, ask for what was lost, verify, rename."""

import hashlib
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from codedcache.errors import FrameError
from codedcache.protocol.frames import Frame, Kind, read_frames
from codedcache.protocol.messages import Needs, NeedsReply, Progress, Task
from codedcache.support.names import quoted
from codedcache_client.access.sources import Reach
from codedcache_client.errors import (
    DamagedCacheError,
    DeliveryError,
    RefusedError,
    RoundOverError,
    UnreachableError,
)
from codedcache_client.joining.connection import parse
from codedcache_client.joining.standing import RETRY_SECONDS, Membership
from codedcache_client.log import log
from codedcache_client.receiving.assembly import Assembly
from codedcache_client.receiving.decoder import Decoder
from codedcache_client.receiving.journal import Journal
from codedcache_client.receiving.multicast import GroupListener, SilenceError
from codedcache_client.receiving.output import destination, move_into_place

_ATTEMPTS = 4


class Reception:
    def __init__(self, membership: Membership, task: Task, reach: Reach, folder: Path) -> None:
        self._membership, self._task, self._reach, self._folder = membership, task, reach, folder
        self._file = reach.inventory.file(task.file)
        self._route = f"/v1/me/rounds/{task.round}"
        # One name per cache folder, so a file left by a kill is reused and never piles up.
        # A copy of the folder has the same credential, but another path.
        cache = membership.folder
        owner = cache.identity.credential.encode() + bytes(cache.path.resolve())
        client = hashlib.sha256(owner).hexdigest()
        self._unfinished = folder / f".codedcache-{client[:12]}.part"
        self._group = GroupListener(task, task.group, membership.number) if task.group else None
        self._journal = self._new_journal()
        self._journal_seconds = task.report_seconds / 2
        self._saved_at = self._reported_at = time.monotonic()

    def _new_journal(self) -> Journal:
        return Journal(self._membership.folder.path / "round.json", self._task, self._file.size)

    def receive(self, *, sync: bool) -> Path:
        path = destination(self._folder, self._file.name)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if not (self._unfinished.exists() and self._journal.resume()):
                self._start_over()
            self._assemble(sync)
            move_into_place(self._unfinished, path)
        except OSError as error:
            raise DeliveryError(
                f"{quoted(self._file.name)} cannot be saved in {self._folder}: {error.strerror}."
            ) from None
        finally:
            with suppress(OSError):
                self._start_over()
        return path

    def _start_over(self) -> None:
        self._journal.delete()
        self._unfinished.unlink(missing_ok=True)
        self._journal = self._new_journal()

    def _assemble(self, sync: bool) -> None:
        mismatches = 0
        for _ in range(_ATTEMPTS):
            problem = f"The decoded {quoted(self._file.name)} does not match its SHA-256."
            try:
                with closing(
                    Assembly(
                        self._unfinished, self._file, self._journal.unwritten, self._journal_seconds
                    )
                ) as assembly:
                    self._collect(assembly)
                    if assembly.is_correct():
                        if sync:
                            assembly.flush_to_disk()
                        return
                mismatches += 1
                self._membership.report_fault(problem)
                self._start_over()
            except DamagedCacheError as error:
                problem = str(error)
            # Shares that pass their own check and still decode wrongly are fetched again as well.
            self._reach.mend(distrust=mismatches == 2)
        self._require_current()
        raise DeliveryError(problem)

    def _collect(self, assembly: Assembly) -> None:
        """Listen until no frame is missing, tuning in again whenever the connection is cut."""
        journal = self._journal
        with closing(self._reach.open()) as packets:
            decoder = Decoder(self._task, packets, assembly, journal.missing, journal.codewords)
            while True:
                self._require_current()
                try:
                    self._listen(decoder, assembly)
                except FrameError as error:
                    self._membership.report_fault(str(error))
                except UnreachableError as error:
                    log.info("%s: round %d: %s", self._membership, self._task.round, error)
                except RefusedError as error:
                    if error.status != 401:
                        raise self._round_over() from None
                if not journal.missing:
                    self._start(assembly)
                    return
                self._membership.pause(RETRY_SECONDS)

    def _listen(self, decoder: Decoder, assembly: Assembly) -> None:
        missing = self._journal.missing
        if not missing:
            self._state_needs()
            return
        with self._tune_in() as frames:
            after_pass = self._state_needs()
            self._start(assembly)
            for frame in frames:
                assembly.check()
                if frame.round != self._task.round:
                    continue
                if frame.kind != Kind.MARKER:
                    decoder.take(frame)
                elif frame.sequence >= after_pass:
                    after_pass = self._state_needs()
                else:
                    self._require_current()
                if not missing:
                    # Repairs wait for every listener's needs, so say that there are none.
                    if self._task.link.loss or self._task.group:
                        self._state_needs()
                    return

    @contextmanager
    def _tune_in(self) -> Iterator[Iterator[Frame]]:
        if self._group:
            interface = self._membership.server.local_address()
            with self._group.joined(interface, on_idle=self._require_current) as frames:
                try:
                    yield frames
                except SilenceError:
                    # If the server has gone, this raises, and multicast is not to blame.
                    self._state_needs()
                    raise
            return
        route = f"/v1/broadcast?round={self._task.round}&user={self._membership.number}"
        with self._membership.stream("GET", route) as pieces:
            yield read_frames(pieces)

    def _state_needs(self) -> int:
        needs = Needs(frames=list(self._journal.missing))
        return parse(
            NeedsReply, self._membership.call("PUT", f"{self._route}/needs", needs)
        ).after_pass

    def _start(self, assembly: Assembly) -> None:
        assembly.start(self._reach.open, lambda: self._record_progress(assembly))

    def _record_progress(self, assembly: Assembly) -> None:
        now = time.monotonic()
        if now >= self._saved_at + self._journal_seconds:
            self._saved_at = now
            # Failing to save a hint is no reason to give up a file.
            with suppress(OSError):
                self._journal.save(assembly.unwritten)
        if now >= self._reported_at + self._task.report_seconds:
            self._reported_at = now
            written = self._file.size - sum(stop - start for start, stop in assembly.unwritten())
            progress = Progress(bytes_written=written, bytes_verified=assembly.verified)
            with suppress(UnreachableError, RefusedError):
                self._membership.call("PUT", f"{self._route}/progress", progress)

    def _require_current(self) -> None:
        tasks = self._membership.current().assignment.tasks
        if all(task.key != self._task.key for task in tasks):
            raise self._round_over()

    def _round_over(self) -> RoundOverError:
        name = quoted(self._file.name)
        return RoundOverError(f"Round {self._task.round} ended before {name} had arrived.")
