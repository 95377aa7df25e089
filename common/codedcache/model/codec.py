"""XOR on bounded chunks. Reading is the caller's job, so memory does not grow with a file."""

from collections.abc import Callable, Iterable
from itertools import chain

import numpy as np

from codedcache.model.codewords import Term

Bytes = bytes | bytearray | memoryview
ReadTerm = Callable[[Term, int, int], Bytes]
"""Given a term, an offset and a length: that much of the packet, or less where it ends."""
_BYTE = np.dtype(np.uint8)


def xor_blocks(blocks: Iterable[Bytes]) -> memoryview:
    """The XOR of these blocks, as long as the longest. A short one counts as padded with zeros."""
    rest = iter(blocks)
    total, borrowed = np.frombuffer(next(rest, b""), _BYTE), True
    for block in rest:
        other = np.frombuffer(block, _BYTE)
        if len(other) == len(total):
            # The first XOR makes the result, which saves a copy; the others work in place.
            total = np.bitwise_xor(total, other, None if borrowed else total)
        else:
            if len(other) > len(total):
                total, other, borrowed = other, total, True
            total = total.copy() if borrowed else total
            total[: len(other)] ^= other
        borrowed = False
    return total.data


def encode(terms: Iterable[Term], offset: int, length: int, read: ReadTerm) -> memoryview:
    """Up to `length` bytes of a codeword, from `offset`. It is as long as its longest term.

    >>> packets = {Term(1, 2): b"coded", Term(2, 1): b"cache!"}
    >>> read = lambda term, offset, length: packets[term][offset : offset + length]
    >>> chunk = encode(packets, 0, 100, read)
    >>> bytes(decode(chunk, [Term(1, 2)], 0, read))
    b'cache!'
    """
    return xor_blocks(read(term, offset, length) for term in terms)


def decode(chunk: Bytes, known: Iterable[Term], offset: int, read: ReadTerm) -> memoryview:
    """Cancel the known terms from a chunk of a codeword, which leaves the unknown one."""
    return xor_blocks(chain([chunk], (read(term, offset, len(chunk)) for term in known)))
