"""Placements and codewords, for people at a terminal."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice, zip_longest

from codedcache.model.codewords import written
from codedcache.model.placement import Placement
from codedcache.protocol.contents import Contents
from codedcache.protocol.messages import FilePattern, Xors
from codedcache.support.ranges import Range, listed, shortened
from codedcache_emulator.display.terminal import ROWS, say, section, table

_GRID_PACKETS = 24
SPANS = _GRID_PACKETS // 2
"""The runs of packets in a cache that are enough to draw its row."""
_PATTERNS = 2
_LISTED = 10
TermRow = tuple[int, int, Sequence[int]]
"""A file, a packet, and the users who gain it."""


def placement(
    caches: Sequence[Sequence[Range]],
    by_file: Sequence[FilePattern],
    coded: Mapping[int, Xors],
    packets: int,
    access: int,
    rows: int | None = ROWS,
) -> None:
    holder, most = "user" if access == 1 else "cache", rows and _LISTED

    def grid(caches: Sequence[Sequence[Range]], which: str) -> None:
        drawn = packets <= _GRID_PACKETS
        body = table(holder, *([""] if drawn else []), f"packets of {which}", numbers=[holder])
        for number, spans in enumerate(caches[:rows], 1):
            held = {packet for span in spans for packet in range(*span)} if drawn else set()
            cells = " ".join("■" if at + 1 in held else "·" for at in range(packets * drawn))
            body.add_row(str(number), *([cells] if drawn else []), listed(spans, most))
        section("Who caches what", body, len(caches) - body.row_count)

    shown = by_file[: rows and _PATTERNS]
    for pattern in shown:
        several = sum(stop - first for first, stop in pattern.files) > 1
        grid([*pattern.caches.values()], f"file{'s' * several} {listed(pattern.files, most)}")
    if len(shown) < len(by_file):
        say("Other files have other packets cached; `plan --all` shows them.")
    elif any(caches) or not (by_file or coded):
        grid(caches, "every other file" if by_file else "every file")
    elif by_file:
        say("No other file is cached.")
    if coded:
        body = table(holder, "XORs that it stores", numbers=[holder])
        for number, xors in islice(coded.items(), rows):
            body.add_row(str(number), shortened([written(one, most) for one in xors], "; ", most))
        section("Coded caches", body, len(coded) - body.row_count)


def caches_in_json(placement: Placement) -> dict[str, object]:
    if placement.is_uniform:
        return {"caches": placement.caches}
    contents = Contents(placement)
    return {
        "usual_spans": contents.caches,
        "by_file": [pattern.model_dump() for pattern in contents.by_file],
        "coded": contents.coded,
    }


def codewords(
    words: Iterable[Sequence[TermRow]],
    combined_by: Sequence[Sequence[int]],
    count: int,
    rows: int | None = ROWS,
    hint: str = "",
) -> None:
    if not count:
        say("Nothing is sent: the caches hold everything.")
        return
    blocks = any(combined_by[:rows])
    body = table("#", "W(file,packet)", "for users", *["in a block for"] * blocks, numbers=["#"])
    pairs = zip_longest(islice(words, rows), combined_by[:rows], fillvalue=())
    for number, (word, combiners) in enumerate(pairs, 1):
        users = [user for *_, gainers in word for user in gainers if user not in combiners]
        lists = (
            shortened([*map(str, one)], ", ", rows) for one in (users, combiners)[: 1 + blocks]
        )
        body.add_row(str(number), written(word, rows), *lists)
    section("Codewords", body, count - body.row_count, hint)
    if blocks:
        say("In a block, a user XORs the codeword with others, or with an XOR that it caches.")
