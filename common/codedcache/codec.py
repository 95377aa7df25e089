"""XOR on bounded chunks. Reading is the caller's job, so memory does not grow with a file."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from codedcache.scheme import Term

Bytes = bytes | bytearray | memoryview
ReadTerm = Callable[[Term, int, int], Bytes]
"""Given a term, an offset and a length: that much of the packet, or less where it ends."""


def xor_into(target: bytearray | memoryview, blocks: Iterable[Bytes]) -> None:
    """XOR each block onto the start of `target`. A short block counts as padded with zeros."""
    whole = np.frombuffer(target, np.uint8)
    for block in blocks:
        part = whole if len(block) == len(whole) else whole[: len(block)]
        np.bitwise_xor(part, np.frombuffer(block, np.uint8), part)


def encode(terms: Sequence[Term], offset: int, length: int, read: ReadTerm) -> bytearray:
    """Up to `length` bytes of a codeword, from `offset`. It is as long as its longest term.

    >>> packets = {Term(1, 2): b"coded", Term(2, 1): b"cache!"}
    >>> read = lambda term, offset, length: packets[term][offset : offset + length]
    >>> chunk = encode(list(packets), 0, 100, read)
    >>> bytes(decode(chunk, [Term(1, 2)], 0, read))
    b'cache!'
    """
    chunk = bytearray(read(terms[0], offset, length))
    for term in terms[1:]:
        block = read(term, offset, length)
        if len(block) > len(chunk):
            chunk.extend(bytes(len(block) - len(chunk)))
        xor_into(chunk, (block,))
    return chunk


def decode(chunk: Bytes, known: Iterable[Term], offset: int, read: ReadTerm) -> bytearray:
    """Cancel the known terms from a chunk of a codeword, which leaves the unknown one."""
    rest = bytearray(chunk)
    xor_into(rest, (read(term, offset, len(rest)) for term in known))
    return rest
