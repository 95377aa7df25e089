"""Many small spans of bytes as the rows of one matrix, in few reads."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from codedcache.model.codec import Bytes
from codedcache.support.vectors import Ints, Octets, edges_of

ReadInto = Callable[[int, int, memoryview], None]
"""Given a source and a position: fills the buffer from there."""
_READ_COST_BYTES = 32 * 1024
"""Copying this much takes about as long as one more read."""
_MOST_WASTED_BYTES = 8 << 20


def gather(read: ReadInto, sources: Ints, starts: Ints, lengths: Ints, width: int) -> Octets:
    """A row for each span, padded with zeros. Sources are small numbers, from 1.

    A source whose spans lie close together is read once, from its first span to its last.

    >>> def read(source, start, into):
    ...     into[:] = b"coded caching"[start : start + len(into)]
    >>> gather(read, np.array([1, 1]), np.array([6, 0]), np.array([3, 2]), 3).tobytes()
    b'cacco\\x00'
    """
    sources = (sources * (lengths > 0)).astype(np.intp, copy=False)
    counts = np.bincount(sources, minlength=1)
    firsts, stops = np.full(len(counts), np.iinfo(np.int64).max), np.zeros(len(counts), np.int64)
    np.minimum.at(firsts, sources, starts)
    np.maximum.at(stops, sources, starts + lengths)
    counts[0] = 0
    allowance = width + min(_READ_COST_BYTES, _MOST_WASTED_BYTES // max(1, len(sources)))
    dense = (counts > 0) & (stops - firsts <= counts * allowance)

    read_from = np.flatnonzero(dense)
    read_at, sizes = firsts[read_from], stops[read_from] - firsts[read_from]
    shifts = np.zeros(len(counts), np.int64)
    shifts[read_from] = edges_of(sizes)[:-1] - read_at
    offsets = starts + shifts.take(sources)
    if len(read_from) < np.count_nonzero(counts):
        apart = np.flatnonzero(~dense[sources] & (sources > 0))
        apart = apart[np.argsort(sources[apart], kind="stable")]
        offsets[apart] = sizes.sum() + edges_of(lengths[apart])[:-1]
        read_from, read_at = np.append(read_from, sources[apart]), np.append(read_at, starts[apart])
        sizes = np.append(sizes, lengths[apart])

    edges = edges_of(sizes).tolist()
    data = np.empty(edges[-1] + width, np.uint8).data
    data[-width:] = bytes(width)
    for source, at, edge in zip(read_from.tolist(), read_at.tolist(), pairwise(edges), strict=True):
        read(source, at, data[slice(*edge)])
    return _rows(data, offsets, lengths, width)


def rows_of(pieces: list[Bytes], offsets: Ints, lengths: Ints, width: int) -> Octets:
    """Spans of these pieces, once they are joined, as rows that are padded with zeros."""
    return _rows(b"".join([*pieces, bytes(width)]), offsets.copy(), lengths, width)


def _rows(data: Bytes, offsets: Ints, lengths: Ints, width: int) -> Octets:
    """`data` ends in a row of zeros, which is what a span of no length gets."""
    short = np.flatnonzero(lengths < width)
    empty = lengths[short] == 0
    offsets[short[empty]] = len(data) - width
    rows: Octets = spans_in(data, width)[offsets].view(np.uint8).reshape(-1, width)
    if len(short := short[~empty]):
        rows[short] *= np.arange(width) < lengths[short, None]
    return rows


def spans_in(data: Bytes, width: int) -> NDArray[np.void]:
    """The `width` bytes from each offset as one item, so that numpy copies a row at a time."""
    return np.ndarray((len(data) - width + 1,), f"V{width}", data, strides=(1,))


def joined(rows: Octets, lengths: Ints) -> memoryview:
    """The rows without their padding, end to end."""
    width = rows.shape[1]
    flat = rows.ravel() if (lengths == width).all() else rows[np.arange(width) < lengths[:, None]]
    return flat.data
