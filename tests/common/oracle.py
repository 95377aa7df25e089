"""Slow, plain judges that share nothing with the package's own checker."""

import random

from codedcache import Term, decode, encode


def assert_cyclic_plan_decodes(users, cached, codewords):
    """For demands 1 … K: every lacking packet arrives exactly once, and instantly."""
    gained = set()
    for word in codewords:
        for user, packet in word:
            assert (packet - user) % users >= cached
            assert all((other - user) % users < cached for who, other in word if who != user)
            assert (user, packet) not in gained
            gained.add((user, packet))
        assert len({user for user, _ in word}) == len(word)
    assert len(gained) == users * (users - cached)


def move_bytes(plan, sizes):
    """Encode and decode real bytes in small chunks. Returns the payload bytes sent."""
    placement = plan.placement
    files = {file: random.Random(file).randbytes(size) for file, size in sizes.items()}

    def whole(term):
        return files[term.file][slice(*placement.layout.span(sizes[term.file], term.packet))]

    def read(term, offset, length):
        return whole(term)[offset : offset + length]

    sent = []
    for word in plan.codewords:
        offset = 0
        while chunk := encode(word, offset, 7, read):
            sent.append((word, offset, chunk))
            offset += len(chunk)

    for user, file in plan.demands.items():
        visible = set(placement.visible(user))
        got = {packet: {0: whole(Term(file, packet))} for packet in visible}
        for word, offset, chunk in sent:
            known = [term for term in word if term.packet in visible]
            unknown = [term for term in word if term.packet not in visible]
            if len(unknown) == 1 and unknown[0].file == file:
                got.setdefault(unknown[0].packet, {})[offset] = decode(chunk, known, offset, read)
        rebuilt = b"".join(
            b"".join(got.get(packet, {}).values())[: placement.layout.length(sizes[file], packet)]
            for packet in range(1, placement.packets + 1)
        )
        assert rebuilt == files[file]
    return sum(len(chunk) for *_, chunk in sent)


def undecodable(placement, demands, codewords):
    """Each user and packet that is outside the span of its caches and the codewords."""
    bits, found = {}, set()

    def reduced(terms):
        row = sum(1 << bits.setdefault(tuple(term), len(bits)) for term in terms)
        while row.bit_length() in basis:
            row ^= basis[row.bit_length()]
        return row

    for user, wanted in demands.items():
        xors, basis = [*codewords], {}
        for cache in placement.caches_of(user) if placement.coded else ():
            xors += placement.coded[cache - 1]
        files = {wanted, *(file for word in xors for file, _ in word)}
        lacked = {(file, packet) for file in files for packet in placement.lacking(user, file)}
        for word in xors:
            if row := reduced(lacked.intersection(word)):
                basis[row.bit_length()] = row
        found |= {(user, term[1]) for term in lacked if term[0] == wanted and reduced([term])}
    return found
