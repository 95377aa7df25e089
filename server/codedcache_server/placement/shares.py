"""Cuts one cache's shares out of the library's files, and puts them in frames."""

from collections.abc import Container, Iterator, Mapping
from functools import lru_cache

import numpy as np

from codedcache.model.codec import Bytes
from codedcache.model.codewords import BATCH_CELLS
from codedcache.model.gather import gather, joined
from codedcache.model.layout import Layout
from codedcache.model.share import Share
from codedcache.protocol.frames import CHUNK_BYTES, Format, Frame, Kind
from codedcache.support.ranges import Range, steps
from codedcache.support.vectors import Ints, Octets, merged
from codedcache_server.library.reader import Reader
from codedcache_server.library.small_files import LARGEST_BYTES, SmallFiles

_FEW_SPANS = 64
_REMEMBERED = 4


class ShareCutter:
    def __init__(self, layout: Layout, ranks: Ints, reader: Reader, small: SmallFiles) -> None:
        self._reader, self._small = reader, small
        self._share = lru_cache(_REMEMBERED)(lambda size: Share(layout, size, ranks))
        self._step = CHUNK_BYTES if layout.packets <= BATCH_CELLS else BATCH_CELLS
        self._last: tuple[tuple[int, int, int], list[Range] | tuple[Ints, Ints]] | None = None

    def pieces(self, resume_at: Mapping[int, int]) -> Iterator[tuple[int, int, Bytes]]:
        """Each file, an offset in its share, and the bytes from there."""
        for file, held in resume_at.items():
            size = self._reader.entries[file].info.size
            for start, stop in steps(held, self._share(size).size, self._step):
                yield file, start, self._cut(file, size, self._spans(size, start, stop))

    def _spans(self, size: int, start: int, stop: int) -> list[Range] | tuple[Ints, Ints]:
        """A list if they are few, or else starts and lengths. Files of one size have the same."""
        if self._last is None or self._last[0] != (size, start, stop):
            starts, lengths = self._share(size).file_spans(start, stop)
            few = np.count_nonzero(starts[1:] != (starts + lengths)[:-1]) < _FEW_SPANS
            spans = merged(starts, starts + lengths) if few else (starts, lengths)
            self._last = (size, start, stop), spans
        return self._last[1]

    def _cut(self, file: int, size: int, spans: list[Range] | tuple[Ints, Ints]) -> Bytes:
        reader = self._reader
        data: Bytes
        if isinstance(spans, tuple):
            starts, lengths = spans
            data = b"".join(
                joined(self._rows(file, starts[alike], lengths[alike]), lengths[alike])
                for alike in _alike(lengths)
            )
        elif size <= LARGEST_BYTES:
            whole = self._small.read(reader, file)
            return b"".join([whole[start:stop] for start, stop in spans])
        else:
            data = b"".join(reader.span(file, *span) for span in spans)
        reader.confirm(file)
        return data

    def _rows(self, file: int, starts: Ints, lengths: Ints) -> Octets:
        def read(_: int, start: int, buffer: memoryview) -> None:
            self._reader.read_into(file, start, buffer)

        return gather(read, np.ones_like(starts), starts, lengths, int(lengths.max()))


def _alike(lengths: Ints) -> Iterator[slice]:
    """Runs of one length, so that short packets are not padded to another part's long ones."""
    edges = [0, *(np.flatnonzero(np.diff(lengths)) + 1).tolist(), len(lengths)]
    return map(slice, edges, edges[1:])


def share_frames(
    pieces: Iterator[tuple[int, int, Bytes]],
    revision: int,
    format: Format,
    repairs: Container[int],
) -> Iterator[Frame]:
    """From format 2 small shares run on in one frame, if all or none of them are repairs."""
    first, joining, size = (0, 0), list[Bytes](), 0

    def frame() -> Frame:
        kind = Kind.SHARE if len(joining) == 1 else Kind.SHARES
        return Frame(kind, revision, *first, b"", b"".join(joining))

    for file, offset, data in pieces:
        if joining and (file in repairs) != (first[0] in repairs):
            yield frame()
            joining, size = [], 0
        if not joining:
            first = file, offset
        joining.append(data)
        size += len(data)
        if format == 1 or size >= LARGEST_BYTES:
            yield frame()
            joining, size = [], 0
    if joining:
        yield frame()
