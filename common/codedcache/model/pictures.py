"""A placement as its grid, and a plan as its codewords, for notebooks."""

from collections.abc import Sequence
from itertools import chain

from codedcache.model.codewords import Term, written
from codedcache.model.placement import Placement
from codedcache.support import markup
from codedcache.support.ranges import listed, runs, shortened
from codedcache.support.units import counted
from codedcache.support.vectors import Flags, runs_of

_GRID_PACKETS = 40
_PATTERNS = 3
_LISTED = 12


def placement_html(placement: Placement) -> str:
    holder = "user" if placement.access == 1 else "cache"

    def grid(held: Flags, which: str) -> str:
        caption = f"Packets cached of {which}, of {placement.packets:,}."
        if placement.packets <= _GRID_PACKETS:
            cells = ([at, *("■" if one else "·" for one in row)] for at, row in enumerate(held, 1))
            return markup.table(
                caption, [holder, *range(1, placement.packets + 1)], cells, len(held)
            )
        rows = (
            [at, f"{row.sum():,}", listed(runs_of(row, 1)[: _LISTED + 1].tolist(), _LISTED)]
            for at, row in enumerate(held, 1)
        )
        return markup.table(caption, [holder, "how many", "which"], rows, len(held))

    tables = []
    for at, pattern in enumerate(placement.patterns[1:_PATTERNS], 1):
        files = [file for file, own in placement.pattern_of.items() if own == at]
        tables.append(grid(pattern, f"file{'s' * (len(files) > 1)} {listed(runs(files), _LISTED)}"))
    if (more := len(placement.patterns) - _PATTERNS) > 0:
        tables.append(f"<p>Other files are placed in {counted(more + 1, 'further way')}.</p>")
    elif placement.is_uniform or placement.held.any():
        tables.append(grid(placement.held, "every other file" if tables else "every file"))
    if placement.coded:
        xors = (
            [at, shortened([written(one, _LISTED) for one in words], "; ", _LISTED)]
            for at, words in enumerate(placement.coded, 1)
        )
        tables.append(markup.table("XORs cached.", [holder, "stores"], xors, placement.users))
    return "".join(tables)


def codewords_html(
    caption: str, words: Sequence[tuple[list[Term], list[list[int]], list[int]]], count: int
) -> str:
    """Each has its terms, the users who gain each, and those who use it in a block."""
    blocks = any(combiners for *_, combiners in words)
    rows = []
    for number, (terms, gainers, combiners) in enumerate(words, 1):
        alone = [user for user in chain(*gainers) if user not in combiners]
        users = (shortened([*map(str, one)], ", ", _LISTED) for one in (alone, combiners))
        rows.append([number, written(terms, _LISTED), *users][: 3 + blocks])
    head = ["#", "W(file,packet)", "for users", "in a block for"][: 3 + blocks]
    return markup.table(caption.strip(), head, rows, count)
