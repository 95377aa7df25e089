"""One user's side of one round: listen, decode, ask for what was lost, verify, rename."""

import time
from contextlib import closing, suppress
from pathlib import Path

from codedcache.errors import FrameError
from codedcache.protocol.frames import Kind
from codedcache.protocol.messages import Progress
from codedcache.support.names import printable, quoted
from codedcache_client.access.sources import Sources
from codedcache_client.errors import (
    DamagedCacheError,
    DeliveryError,
    RefusedError,
    UnreachableError,
)
from codedcache_client.joining.standing import RETRY_SECONDS
from codedcache_client.log import log
from codedcache_client.receiving.assembly import Assembly
from codedcache_client.receiving.channel import Channel
from codedcache_client.receiving.decoder import Decoder
from codedcache_client.receiving.draft import Draft
from codedcache_client.receiving.output import destination, move_into_place

_ATTEMPTS = 4


class Reception:
    def __init__(self, channel: Channel, sources: Sources, draft: Draft) -> None:
        self._channel, self._sources, self._draft = channel, sources, draft
        self._membership, self._task = channel.membership, channel.task
        self._journal_seconds = self._task.report_seconds / 2
        self._saved_at = self._reported_at = time.monotonic()

    def receive(self, *, sync: bool) -> Path:
        draft = self._draft
        try:
            path = destination(draft.folder, draft.file.name)
            draft.open()
            self._assemble(sync)
            move_into_place(draft.path, path)
        except OSError as error:
            folder = printable(str(draft.folder))
            raise DeliveryError(
                f"{quoted(draft.file.name)} cannot be saved in {folder}: {error.strerror}."
            ) from None
        finally:
            with suppress(OSError):
                draft.delete()
        return path

    def _assemble(self, sync: bool) -> None:
        draft, mismatches = self._draft, 0
        for _ in range(_ATTEMPTS):
            problem = f"The decoded {quoted(draft.file.name)} does not match its SHA-256."
            try:
                with closing(
                    Assembly(draft.path, draft.file, draft.journal.written, self._journal_seconds)
                ) as assembly:
                    self._collect(assembly)
                    if assembly.is_correct():
                        if sync:
                            assembly.flush_to_disk()
                        return
                mismatches += 1
                self._membership.report_fault(problem)
                draft.start_over()
            except DamagedCacheError as error:
                problem = str(error)
            # Shares that pass their own check and still decode wrongly are fetched again as well.
            self._sources.mend(distrust=mismatches == 2)
        self._channel.require_open()
        raise DeliveryError(problem)

    def _collect(self, assembly: Assembly) -> None:
        """Listen until no frame is missing, tuning in again whenever the connection is cut."""
        journal = self._draft.journal
        decoder = Decoder(self._task, self._sources.open(), assembly, journal, self._draft.folder)
        with closing(decoder):
            while True:
                self._channel.require_open()
                try:
                    self._listen(decoder, assembly)
                except FrameError as error:
                    self._membership.report_fault(str(error))
                except UnreachableError as error:
                    log.info("%s: round %d: %s", self._membership, self._task.round, error)
                except RefusedError as error:
                    if error.status != 401:
                        raise self._channel.round_over() from None
                if not journal.missing:
                    self._start(assembly)
                    decoder.finish()
                    return
                self._membership.pause(RETRY_SECONDS)

    def _listen(self, decoder: Decoder, assembly: Assembly) -> None:
        channel, missing = self._channel, self._draft.journal.missing
        decoder.flush()
        if not missing:
            channel.state_needs(missing)
            return
        with channel.frames(missing) as frames:
            after_pass = channel.state_needs(missing)
            self._start(assembly)
            for frame in frames:
                assembly.check()
                if frame.round != self._task.round:
                    continue
                decoder.take(frame)
                if missing and frame.kind == Kind.MARKER:
                    if frame.sequence >= after_pass:
                        after_pass = channel.state_needs(missing)
                    else:
                        channel.require_open()
                if not missing:
                    # Repairs wait for every listener's needs, so say that there are none.
                    if self._task.link.is_lossy:
                        channel.state_needs(missing)
                    return

    def _start(self, assembly: Assembly) -> None:
        assembly.start(self._sources.open, lambda: self._record_progress(assembly))

    def _record_progress(self, assembly: Assembly) -> None:
        now = time.monotonic()
        if now >= self._saved_at + self._journal_seconds:
            self._saved_at = now
            # Failing to save a hint is no reason to give up a file.
            with suppress(OSError):
                self._draft.journal.save()
        if now >= self._reported_at + self._task.report_seconds:
            self._reported_at = now
            self._channel.report_progress(
                Progress(bytes_written=assembly.written.count, bytes_verified=assembly.verified)
            )
