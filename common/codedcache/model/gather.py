"""Many small spans of bytes as the rows of one matrix, in few reads."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from codedcache.model.codec import Bytes
from codedcache.support.vectors import Ints, Octets, edges_of

Read = Callable[[int, int, int], Bytes]
"""Given a source, a position and a length: exactly those bytes."""
_READ_COST_BYTES = 4096
"""Copying this much takes about as long as one more read."""
_MOST_WASTED_BYTES = 8 << 20


def gather(read: Read, sources: Ints, starts: Ints, lengths: Ints, width: int) -> Octets:
    """A row for each span, padded with zeros. Sources are small numbers, from 1.

    A source whose spans lie close together is read once, from its first span to its last.

    >>> read = lambda source, start, length: b"coded caching"[start : start + length]
    >>> gather(read, np.array([1, 1]), np.array([6, 0]), np.array([3, 2]), 3).tobytes()
    b'cacco\\x00'
    """
    sources = np.where(lengths > 0, sources, 0).astype(np.intp, copy=False)
    counts = np.bincount(sources, minlength=1)
    firsts, stops = np.full(len(counts), np.iinfo(np.int64).max), np.zeros(len(counts), np.int64)
    np.minimum.at(firsts, sources, starts)
    np.maximum.at(stops, sources, starts + lengths)
    counts[0] = 0
    allowance = width + min(_READ_COST_BYTES, _MOST_WASTED_BYTES // max(1, len(sources)))
    dense = (counts > 0) & (stops - firsts <= counts * allowance)

    windows = np.flatnonzero(dense)
    sizes = stops[windows] - firsts[windows]
    pieces = [*map(read, windows.tolist(), firsts[windows].tolist(), sizes.tolist())]
    edges, shifts = edges_of(sizes), np.zeros(len(counts), np.int64)
    shifts[windows] = edges[:-1] - firsts[windows]
    offsets = starts + shifts[sources]
    if len(windows) < np.count_nonzero(counts):
        apart = np.flatnonzero(~dense[sources] & (sources > 0))
        apart = apart[np.argsort(sources[apart], kind="stable")]
        pieces += map(read, *(column[apart].tolist() for column in (sources, starts, lengths)))
        offsets[apart] = edges[-1] + edges_of(lengths[apart])[:-1]
    return rows_of(pieces, offsets, lengths, width)


def rows_of(pieces: list[Bytes], offsets: Ints, lengths: Ints, width: int) -> Octets:
    """Spans of these pieces, once they are joined, as rows that are padded with zeros."""
    data = b"".join([*pieces, bytes(width)])
    padding = len(data) - width
    picked = spans_in(data, width)[np.where(lengths > 0, offsets, padding)]
    rows: Octets = picked.view(np.uint8).reshape(-1, width)
    if len(short := np.flatnonzero((lengths < width) & (lengths > 0))):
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
