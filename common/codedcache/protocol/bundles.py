"""A frame of many small codewords, and the XOR of several such frames."""

import struct
from typing import NamedTuple

import numpy as np

from codedcache.errors import FrameError
from codedcache.model.codec import Bytes
from codedcache.model.codewords import Table
from codedcache.protocol.columns import pack_columns, unpack_columns
from codedcache.protocol.frames import Frame, Kind
from codedcache.support.vectors import Ints

MAX_COUNT = 0xFFFF
"""Of a bundle's codewords, the terms and the bytes of each, and the bytes of its listing."""
MAX_CELLS = 1 << 17
MAX_SPREAD_BYTES = 4 << 20
"""Of its cells, were each as long as its longest codeword. That bounds the memory to decode it."""
_COUNTS = struct.Struct(">HHH")
_LISTED = struct.Struct(">H")
BODY_OVERHEAD = _LISTED.size


class Listing(NamedTuple):
    """The codewords of a bundle. Its table has slots in place of files."""

    lengths: Ints
    table: Table
    files: Ints
    """The file in each slot. Slot 0 is no term."""


class PackedTable(NamedTuple):
    """All of a listing that stays the same when the files change."""

    counts: bytes
    columns: bytes
    names: Ints
    """What stood in the table for each slot after 0."""

    @property
    def size(self) -> int:
        return len(self.counts) + 2 * len(self.names) + len(self.columns)

    def listing(self, files: Ints) -> bytes:
        return self.counts + files[self.names].astype(">u2").tobytes() + self.columns


def pack_table(lengths: Ints, table: Table) -> PackedTable:
    """
    >>> table = Table(np.array([[1, 2], [2, 0]]), np.array([[4, 5], [6, 0]]))
    >>> listing = pack_table(np.array([9, 8]), table).listing(files=np.array([0, 70, 80]))
    >>> lengths, (slots, packets), files = unpack_listing(listing)
    >>> lengths.tolist(), files[slots].tolist(), packets.tolist()
    ([9, 8], [[70, 80], [80, 0]], [[4, 5], [6, 0]])
    """
    used = np.bincount(table.files.ravel()) > 0
    used[0] = False
    slots, names = np.cumsum(used.view(np.uint8), dtype=np.int32)[table.files], np.flatnonzero(used)
    counts = _COUNTS.pack(len(lengths), len(slots), len(names))
    return PackedTable(counts, pack_columns([lengths, slots, table.packets]), names)


def unpack_listing(listing: bytes) -> Listing:
    words, depth, slot_count = _COUNTS.unpack_from(listing.ljust(_COUNTS.size, b"\0"))
    split = _COUNTS.size + 2 * slot_count
    if not 0 < words * depth <= MAX_CELLS or split > len(listing):
        raise FrameError("A bundle's counts are impossible.")
    lengths, slots, packets = unpack_columns(listing[split:], [words, words * depth, words * depth])
    if (
        slots.max() > slot_count
        or not 0 < lengths.min() <= lengths.max() <= MAX_COUNT
        or int(lengths.max()) * words * depth > MAX_SPREAD_BYTES
    ):
        raise FrameError("A bundle lists a slot or a length that is out of range.")
    files = np.frombuffer(b"\0\0" + listing[_COUNTS.size : split], ">u2").astype(np.int64)
    table = Table(slots.reshape(depth, words), packets.reshape(depth, words))
    return Listing(lengths.astype(np.int64), table, files)


def body_of(bundle: Frame) -> bytes:
    """What a bundle adds to a mix."""
    return _LISTED.pack(len(bundle.listing)) + bundle.listing + bundle.payload


def bundle_from(body: Bytes, round_number: int, sequence: int) -> Frame:
    """The bundle that is left of a mix. Its payload may end in padding."""
    split = _LISTED.size + int.from_bytes(body[: _LISTED.size])
    listing = bytes(body[_LISTED.size : split])
    return Frame(Kind.BUNDLE, round_number, sequence, 0, listing, body[split:])
