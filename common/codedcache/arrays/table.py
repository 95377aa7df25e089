"""Parts the table from the prose around it. Whatever resembles a row stays in the table."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import chain

from codedcache.arrays.cells import STAR, Rows, number_in
from codedcache.errors import InputError

_TOKEN = re.compile(r"\*|\([^()*]{1,80}\)|[^\s,;|&*]+")
_WORD = re.compile(r"[^\W\d_]{2}|[=:]")


def shape(cell: str) -> str:
    """What W1 has in common with W12, and (0, 1) with (1,1)."""
    cell = re.sub("[A-Z]", "A", re.sub("[a-z]", "a", cell.replace(" ", "")))
    return re.sub("[0-9]+", "9", re.sub("aa+", "aa", cell))


def counts_up(cells: list[str]) -> bool:
    first = number_in(cells[0]) if cells else None
    return first in (0, 1) and all(number_in(one) == n for n, one in enumerate(cells, first or 0))


class Table:
    """Rows that may still have headings on any side."""

    def __init__(self, rows: Rows) -> None:
        rows = [_without_trailing_blanks(row) for row in rows if any(row)]
        starred = [row for row in rows if STAR in row]
        widths = Counter(map(len, starred or [row for row in rows if _has_number(row)]))
        self._width = max(widths, key=lambda one: (widths[one], one), default=0)
        labels = _labels([row for row in starred if len(row) == self._width])
        numbers = sum(count for label, count in labels.items() if number_in(label) is not None)
        self.numbered = 2 * numbers >= labels.total()
        """Whether the labels are numbers, or names such as a, b, c."""
        self._shapes = set() if self.numbered else set(map(shape, labels))

        first = next((n for n, row in enumerate(rows) if self._resembles_row(row)), None)
        if first is None:
            raise InputError("No array was found: it needs a row for each packet, of * and labels.")
        end = len(rows)
        while not self._resembles_row(rows[end - 1]) and not self._may_end(rows[end - 1]):
            end -= 1
        self.prose = rows[:first] + rows[end:]
        margin = min(next(n for n, cell in enumerate(row) if cell) for row in rows[first:end])
        self.rows = [row[margin:] for row in rows[first:end]] if margin else rows[first:end]
        self.width = self._width - margin
        self.above, self.below = (
            (row if any(row[:margin]) else row[margin:])
            for row in (rows[first - 1] if first else [], rows[end] if end < len(rows) else [])
        )

    def is_label(self, cell: str) -> bool:
        return number_in(cell) is not None if self.numbered else shape(cell) in self._shapes

    def _may_end(self, row: list[str]) -> bool:
        """Where any name is a label, so are those of a last row that is as wide as the rest."""
        return not self.numbered and len(row) == self._width

    def _resembles_row(self, row: list[str]) -> bool:
        """Also when its stars, its labels or its separators are mistyped."""
        tokens = _TOKEN.findall(" ".join(row))
        others = [token for token in tokens if token != STAR and not self.is_label(token)]
        words = sum(bool(_WORD.search(token)) for token in others)
        cells = [cell for cell in row if cell]
        labels, fits = sum(map(self.is_label, cells)), len(row) == self._width
        if STAR in tokens:
            return 2 * len(others) < len(tokens) or words < (3 if fits else 2)
        # A cell that is repeated may be another spelling of the star.
        repeats = fits and len(set(cells)) < len(cells)
        if (repeats and labels) or (not words and (repeats or len(others) < len(tokens))):
            return True
        return 2 * labels + fits > len(cells) or (not self.numbered and counts_up(cells[1:]))


def _has_number(row: Iterable[str]) -> bool:
    return any(number_in(cell) is not None for cell in row)


def _labels(rows: Rows) -> Counter[str]:
    """Those of the columns with a star, which cannot be names, or else those after the first."""
    columns = list(zip(*rows, strict=True))
    for some in ([column for column in columns if STAR in column], columns[1:]):
        labels = Counter(chain.from_iterable(some))
        del labels[STAR], labels[""]
        if labels:
            return labels
    return Counter()


def _without_trailing_blanks(row: list[str]) -> list[str]:
    end = len(row)
    while not row[end - 1]:
        end -= 1
    return row[:end] if end < len(row) else row
