"""Lines of a table that someone saved or typed."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

SPACES = " "
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", SPACES: "spaces"}
_MOSTLY = 0.6


def cells_of(line: str, delimiter: str | None) -> list[str]:
    """
    >>> cells_of('a, "b,c"', ","), cells_of(" a  b ", SPACES), cells_of(" a b", None)
    (['a', 'b,c'], ['a', 'b'], ['a b'])
    """
    if delimiter is None:
        return [line.strip().strip('"')]
    if '"' not in line:
        return line.split() if delimiter == SPACES else [*map(str.strip, line.split(delimiter))]
    try:
        text = line.strip() if delimiter == SPACES else line
        row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in row]


def delimiter_of(lines: Sequence[str]) -> str | None:
    """The first that parts most lines into one number of cells. None if they are single cells."""
    for delimiter in DELIMITERS:
        counts = Counter(len(cells_of(line, delimiter)) for line in lines)
        cells, agreeing = max(counts.items(), key=lambda item: item[::-1], default=(0, 0))
        if cells > 1 and agreeing >= _MOSTLY * len(lines):
            return delimiter
    return None


def plain_name(heading: str) -> str:
    """
    >>> plain_name("# Object-ID"), plain_name("Size (bytes)")
    ('objectid', 'sizebytes')
    """
    return re.sub(r"[\W_]", "", heading).lower()
