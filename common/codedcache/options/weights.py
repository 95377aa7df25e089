"""A file of weights: one for each file, alone or beside the file's name or number."""

import json
import re
from collections.abc import Sequence

from codedcache import limits
from codedcache.errors import InputError
from codedcache.support.cells import SPACES, cells_of, delimiter_of, plain_name
from codedcache.support.names import quoted

Weights = list[float] | dict[str, float]
_WEIGHT = "weight weights popularity count requests views hits probability p share frequency"
_FILE = "file name filename id number rank title path url object"
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?\s?%?", re.I | re.A)


def read_weights(text: str) -> Weights:
    """
    >>> read_weights("5\\n3\\n2"), read_weights("file;views\\nb.mp4;0,5\\na.mp4;2")
    ([5.0, 3.0, 2.0], {'b.mp4': 0.5, 'a.mp4': 2.0})
    """
    if text.lstrip().startswith(("[", "{")):
        return _from_json(text)
    lines = [line for line in text.splitlines() if line.strip(" \t,;") and line.lstrip()[0] != "#"]
    limits.require_between("The number of lines of weights", len(lines), 1, limits.MAX_FILES + 9)
    # What has no digit, above the first weight, is a title or a heading.
    above = next((at for at, line in enumerate(lines) if re.search(r"\d", line)), len(lines))
    if not (body := lines[above:]):
        raise InputError("It has no numbers.")
    delimiter = delimiter_of(body)
    rows = [_trimmed(cells_of(line, delimiter)) for line in body]
    heading = _trimmed(cells_of(lines[above - 1], delimiter)) if above else []
    if len(rows) == 1 and len(heading) < 2 and all(map(_NUMBER.fullmatch, rows[0])):
        rows = [[cell] for cell in rows[0]]
    if delimiter == SPACES and not all(_NUMBER.fullmatch(cell) for row in rows for cell in row):
        first = all(_NUMBER.fullmatch(row[0]) for row in rows)
        rows = [line.split(None, 1) if first else line.strip().rsplit(None, 1) for line in body]
    if odd := [line for line, row in zip(body, rows, strict=False) if len(row) != len(rows[0])]:
        raise InputError(f"The line {quoted(odd[0])} has other columns than the first.")
    file, weight = _columns(rows, heading if len(heading) == len(rows[0]) else [])
    cells = [row[weight] for row in rows]
    if any("," in cell for cell in cells) and any("." in cell for cell in cells):
        raise InputError("Its numbers have both commas and points; write no thousands separator.")
    if file is not None and plain_name(rows[-1][file]) in ("total", "sum"):
        raise InputError("Its last line is a total; leave that out.")
    weights = [_number(cell) for cell in cells]
    if file is None:
        return weights
    named = dict(zip((row[file] for row in rows), weights, strict=True))
    if len(named) < len(rows) or "0" in named:
        raise InputError(
            "Its files must each stand once, and count from 1. If its commas are decimal, write"
            " points."
        )
    return named


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _columns(rows: Sequence[Sequence[str]], heading: Sequence[str]) -> tuple[int | None, int]:
    def headed(names: str) -> list[int]:
        return [at for at, one in enumerate(heading) if plain_name(one) in names.split()]

    columns = range(len(rows[0]))
    numeric = [at for at in columns if all(_NUMBER.fullmatch(row[at]) for row in rows)]
    if len(columns) == 1:
        return None, 0
    if len(columns) == 2:
        weight = (headed(_WEIGHT) or numeric or [1])[-1]
        return 1 - weight, weight
    if len(headed(_WEIGHT)) == 1 and len(headed(_FILE)) == 1:
        return headed(_FILE)[0], headed(_WEIGHT)[0]
    raise InputError(f"Of its {len(columns)} columns, head just one `file` and one `weight`.")


def _number(cell: str) -> float:
    if not _NUMBER.fullmatch(cell):
        raise InputError(f"{quoted(cell)} is not a weight.")
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
        raise InputError(f"{quoted(cell)} may be decimal or thousands; write it with no comma.")
    return float(cell.rstrip("%").replace(",", ".")) / (100 if cell.endswith("%") else 1)


def _from_json(text: str) -> Weights:
    try:
        found = json.loads(text)
        if isinstance(found, dict):
            return {name: float(weight) for name, weight in found.items()}
        return [float(weight) for weight in found]
    except (ValueError, TypeError, RecursionError, OverflowError):
        raise InputError("It is not a JSON list of numbers, or an object of them.") from None
