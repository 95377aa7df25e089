"""The stream that fills one cache."""

import asyncio
from collections.abc import AsyncGenerator, Iterator
from functools import cache

from codedcache.layout import Share
from codedcache.messages import ShareRequest
from codedcache.names import quoted
from codedcache.ranges import steps
from codedcache.wire import CHUNK_BYTES, Frame, Kind, pack_frame
from codedcache_server.errors import ConflictError, ForbiddenError
from codedcache_server.hub import Hub
from codedcache_server.members import Member
from codedcache_server.reader import FileChangedError, Reader


def open_share_stream(hub: Hub, member: Member, request: ShareRequest) -> AsyncGenerator[bytes]:
    """Check the request now, so that a refusal comes before the first byte."""
    caches, library = hub.caches, hub.library
    if not caches.revision <= request.revision <= library.revision:
        raise ConflictError("The placement has changed; fetch the manifest again.")
    if not caches.holds_cache(member):
        raise ForbiddenError(f"This placement gives {member} no cache of its own.")
    for file in request.resume_at:
        library.find(file)
    # A share is a repair if the member has already confirmed that file under this placement.
    repairs = {
        file
        for file in request.resume_at
        if max(caches.revision, library.entries[file].added) <= member.revision
    }
    if repairs:
        names = ", ".join(quoted(library.entries[file].info.name) for file in sorted(repairs)[:5])
        more = f" and {len(repairs) - 5} more" if len(repairs) > 5 else ""
        hub.notices.add(f"Repairing the cache of {member}: sending {names}{more} again.")
    return _stream(hub, member, request, repairs)


async def _stream(
    hub: Hub, member: Member, request: ShareRequest, repairs: set[int]
) -> AsyncGenerator[bytes]:
    caches, number = hub.caches, hub.caches.number
    layout, packet_runs = caches.scheme.placement.layout, caches.packet_runs[member.number - 1]
    share_of = cache(lambda size: Share(layout, size, packet_runs))

    def frames(reader: Reader) -> Iterator[tuple[int, bytes]]:
        for file, held in request.resume_at.items():
            share = share_of(reader.entries[file].info.size)
            for start, stop in steps(held, share.size, CHUNK_BYTES):
                data = b"".join(reader.span(file, *span) for span in share.file_spans(start, stop))
                reader.confirm(file)
                yield file, pack_frame(Frame(Kind.SHARE, request.revision, file, start, b"", data))

    hub.rounds.cache_is_filling(member, anew=True)
    batch: list[bytes] = []
    batch_bytes = 0
    try:
        with Reader(hub.library, capacity=1) as reader:
            if any(reader.entries[file].changed > request.revision for file in request.resume_at):
                return
            for file, frame in frames(reader):
                if file in repairs:
                    member.repair_bytes += len(frame)
                    hub.rounds.count_cache_repair(len(frame))
                else:
                    member.placement_bytes += len(frame)
                batch.append(frame)
                batch_bytes += len(frame)
                if batch_bytes >= CHUNK_BYTES:
                    yield b"".join(batch)
                    batch, batch_bytes = [], 0
                    hub.rounds.cache_is_filling(member)
                    # A fast reader never makes the socket wait, and would starve the other tasks.
                    await asyncio.sleep(0)
                    if hub.closing or caches.number != number:
                        return
    except FileChangedError as error:
        await hub.library.recheck([error.number])
    yield b"".join(batch)
