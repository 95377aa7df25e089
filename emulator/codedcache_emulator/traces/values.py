"""Times and sizes, as logs and spreadsheets write them. A bad one raises `ValueError`."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import lru_cache, partial

from dateutil import parser

from codedcache.errors import InputError
from codedcache.support.names import quoted
from codedcache.support.units import parse_size

MISSING = frozenset(("", "-", "null", "NULL", "None", "NA", "N/A", "n/a", "nan", "NaN"))
NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|\.\d+)(e[+-]?\d+)?", re.I | re.A)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d[0-5]\d")
_DAY_OR_MONTH = re.compile(r"(\d\d?)([/.-])(\d\d?)\2\d\d(\d\d)?\b")
_LOG_DATE = re.compile(r"\[?(\d\d?/\w{3}/\d{4}):(\d\d):(\d\d):([\d.]+) ?([+-]\d{4})?\]?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([, '\xa0\u202f]\d{3})+|[1-9]\d{0,2}(\.\d{3}){2,}")
_SOME_DAY = datetime(2000, 1, 1)


def clock_for(samples: Sequence[str]) -> tuple[Callable[[str], float], bool]:
    """The reader for a column of times, and whether they are dates."""
    numbers = [one for one in samples if NUMBER.fullmatch(one)]
    if 2 * len(numbers) >= len(samples) and not all(map(_COMPACT_DATE.fullmatch, numbers or "x")):
        commas = any("," in one for one in numbers)
        return (lambda text: float(text.replace(",", "."))) if commas else float, False
    return lru_cache(1 << 14)(partial(_date, day_first=_is_day_first(samples))), True


def _is_day_first(samples: Sequence[str]) -> bool:
    found = [*filter(None, map(_DAY_OR_MONTH.match, samples))]
    if any(int(one[1]) > 12 or one[2] == "." for one in found):
        return True
    # Within one day, either reading gives the same intervals.
    if len({one[0] for one in found}) > 1 and not any(int(one[3]) > 12 for one in found):
        raise InputError(
            f"The date {quoted(found[-1][0])} may have its day or its month first; write dates as"
            " 2024-01-31."
        )
    return False


def _date(text: str, *, day_first: bool) -> float:
    if logged := _LOG_DATE.fullmatch(text):
        day, hours, minutes, seconds, zone = logged.groups()
        return _midnight(day, zone or "") + 3600 * int(hours) + 60 * int(minutes) + float(seconds)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        if len(re.findall(r"\d\d?", text)) < 3:
            raise
        moment = _spelled_out(text, day_first)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


@lru_cache(1024)
def _midnight(day: str, zone: str) -> float:
    return _spelled_out(f"{day} 00:00 {zone or '+0000'}", day_first=True).timestamp()


def _spelled_out(text: str, day_first: bool) -> datetime:
    day_first = day_first and not re.match(r"\d{4}", text)
    try:
        return parser.parse(text, default=_SOME_DAY, dayfirst=day_first, tzinfos=_offset)
    except OverflowError:
        raise ValueError(text) from None


def _offset(name: str | None, seconds: int | None) -> int:
    return seconds or 0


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
