"""A scheme given as a placement delivery array."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, islice
from typing import Self

from codedcache.errors import InputError
from codedcache.model.codewords import Codewords
from codedcache.model.placement import Placement
from codedcache.model.scheme import ShapedScheme
from codedcache.support.names import printable

Cell = int | str | None
"""A codeword's label, or None for a star."""
_Group = list[tuple[int, int]]
_CONFLICTS_SHOWN = 3


class PdaScheme(ShapedScheme):
    """A row for each packet and a column for each user."""

    name = "pda"

    def __init__(self, rows: Sequence[Sequence[Cell]], passed_over: Sequence[str] = ()) -> None:
        self.passed_over = passed_over
        """What stood around the array in the text that it was read from."""
        self.assumed: list[str] = []
        """A sentence for each other thing that its reading took for granted."""
        self.placement = Placement(
            len(rows),
            (
                [packet for packet, cell in enumerate(column, 1) if cell is None]
                for column in zip(*rows, strict=True)
            ),
        )
        groups: dict[int | str, _Group] = defaultdict(list)
        for packet, row in enumerate(rows, 1):
            for user, label in enumerate(row, 1):
                if label is not None:
                    groups[label].append((user, packet))
        if found := list(islice(_conflicts(rows, groups), _CONFLICTS_SHOWN + 1)):
            more = "; and more" if len(found) > _CONFLICTS_SHOWN else ""
            listed = printable("; ".join(found[:_CONFLICTS_SHOWN]))
            raise InputError(f"The array is not valid: {listed}{more}.")
        self.labels = sorted(groups)
        self._shape = Codewords.of(groups[label] for label in self.labels)
        ranks: dict[Cell, str] = {label: str(n) for n, label in enumerate(self.labels, 1)}
        self.plain = "\n".join(",".join([ranks.get(cell, "*") for cell in row]) for row in rows)
        """The array in a form that has one reading, for storage."""

    @classmethod
    def from_plain(cls, plain: str) -> Self:
        rows = (line.split(",") for line in plain.splitlines())
        return cls([[None if cell == "*" else int(cell) for cell in row] for row in rows])

    @property
    def shape(self) -> Codewords:
        return self._shape


def _conflicts(rows: Sequence[Sequence[Cell]], groups: Mapping[int | str, _Group]) -> Iterator[str]:
    for label, group in groups.items():
        for (user, packet), (other, theirs) in combinations(group, 2):
            if rows[theirs - 1][user - 1] is None and rows[packet - 1][other - 1] is None:
                continue
            where = (
                f"label {label} is at row {packet}, column {user} and row {theirs}, column {other}"
            )
            if user == other:
                yield f"{where}, but user {user} cannot take two packets from one codeword"
            elif packet == theirs:
                yield f"{where}, but neither user caches packet {packet} to cancel the other's"
            else:
                row, column = (
                    (packet, other) if rows[theirs - 1][user - 1] is None else (theirs, user)
                )
                yield (
                    f"{where}, so row {row}, column {column} must be a star"
                    f" for user {column} to cancel packet {row}"
                )
