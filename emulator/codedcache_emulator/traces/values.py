"""Times and sizes, as logs and spreadsheets write them. A bad one raises `ValueError`."""

import re
from collections.abc import Callable, Sequence

from codedcache.support.units import parse_size
from codedcache_emulator.traces.dates import Calendar

MISSING = frozenset(("", "-", "null", "NULL", "None", "NA", "N/A", "n/a", "nan", "NaN"))
NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|\.\d+)(e[+-]?\d+)?", re.I | re.A)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d[0-5]\d")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([, '\xa0\u202f]\d{3})+|[1-9]\d{0,2}(\.\d{3}){2,}")


def clock_for(samples: Sequence[str], calendar: Calendar) -> tuple[Callable[[str], float], bool]:
    """The reader for a column of times, and whether they are dates."""
    numbers = [one for one in samples if NUMBER.fullmatch(one)]
    if 2 * len(numbers) >= len(samples) and not all(map(_COMPACT_DATE.fullmatch, numbers or "x")):
        commas = any("," in one for one in numbers)
        return (lambda text: float(text.replace(",", "."))) if commas else float, False
    return calendar.read, True


def size_of(text: str) -> int:
    """-1 if there is none."""
    if text.isascii() and text.isdigit():
        return int(text)
    if text in MISSING:
        return -1
    if _THOUSANDS.fullmatch(text):
        return int(re.sub(r"\D", "", text))
    if NUMBER.fullmatch(text):
        # 1.500 may be thousands, and no size has a fraction of a byte.
        if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text) or float(text := text.replace(",", ".")) % 1:
            raise ValueError(text)
        return max(-1, int(float(text)))
    return parse_size(text)
