"""What kind of trace some lines are, and how to read a record from each."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from codedcache.errors import InputError
from codedcache.support.cells import DELIMITERS, SPACES, cells_of, delimiter_of, plain_name
from codedcache.support.names import quoted
from codedcache_emulator.traces import columns, values
from codedcache_emulator.traces.dates import Calendar

Record = tuple[float, str, int, str]
"""A time, an id, a size or -1, and a client or nothing."""
_LOG_LINE = re.compile(r'(?:\S+:\d+ )?(\S+) \S+ [^\[]+\[([^\]]+)\] "(.*?)" (\d{3}) (\d+|-)(?: |$)')
_MOST_TITLES = 8


class PassedOverError(Exception):
    """A sound record that is no request for a file."""


class Format(NamedTuple):
    assumed: list[str]
    read: Callable[[str], Record]
    """Raises `ValueError`, with the reason, for a record that is unsound."""
    above: int = 0
    """How many lines stand above the first record."""
    timed: bool = True
    time_unit: float | None = 1
    """In seconds. None if the times are bare numbers, whose size then tells."""


def is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def detect(lines: Sequence[str], given: dict[str, str], calendar: Calendar) -> Format:
    """`lines` are the first that are not blank."""
    if not (body := [line for line in lines if not is_comment(line)]):
        raise InputError("The trace has no records.")
    if not given and 2 * sum(bool(_LOG_LINE.match(line)) for line in body) >= len(body):
        return _web_log(calendar.read)
    if body[0].lstrip().startswith("{"):
        raise InputError("The trace is JSON; give it as CSV, with a header.")
    if given == {"id": columns.WHOLE_LINE}:
        return _table(lines, None, {"id": "1"}, calendar)
    delimiter = delimiter_of(body[len(body) // 10 :][-200:])
    if delimiter is None and not given:
        parted = (len(re.split(r"[\s,;]+", line.strip())) > 1 for line in body)
        if 5 * sum(parted) > len(body):
            raise InputError(
                "The trace's lines do not have one number of columns. If each whole line is an id,"
                f" give --columns id={columns.WHOLE_LINE}."
            )
    return _table(lines, delimiter, given, calendar)


def _web_log(clock: Callable[[str], float]) -> Format:
    def read(line: str) -> Record:
        if not (found := _LOG_LINE.match(line)):
            raise ValueError("not a line of a web log")
        client, time, request, status, size = found.groups()
        method, _, target = request.partition(" ")
        if method != "GET":
            raise PassedOverError("not a GET")
        if status not in ("200", "206"):
            raise PassedOverError(f"answered {status}, with no file")
        path = target.rpartition(" HTTP/")[0] or target
        return _checked(clock, time, "time"), path, -1 if size == "-" else int(size), client

    what = "a web server's log, of which each GET that was answered 200 or 206 is a request"
    return Format([f"Read as {what} for its whole path and query."], read)


def _checked(read: Callable[[str], float], text: str, what: str) -> float:
    try:
        return read(text)
    except (ValueError, OverflowError):
        raise ValueError(f"its {what} cannot be read") from None


def _table(
    lines: Sequence[str], delimiter: str | None, given: dict[str, str], calendar: Calendar
) -> Format:
    rows = [cells_of(line, delimiter) for line in lines]
    sound = [row for row, line in zip(rows, lines, strict=True) if not is_comment(line)]
    width = Counter(map(len, sound)).most_common(1)[0][0]
    above, header = _header(lines, delimiter, width, given)
    rows = [row for row in rows[above:] if len(row) >= width]
    how = f"a table parted by {DELIMITERS[delimiter]}" if delimiter else "one id a line"
    if not (header or given):
        given = {"id": "1"}
        if width > 1:
            given, how = _webcachesim(rows, delimiter, width), "webcachesim's time, id and size"
    found = columns.columns_of(header, width, given)
    (id_at,), times = found["id"], found.get("time", [])
    size_at, user_at = (found.get(role, [-1])[0] for role in ("size", "user"))
    clock, dated = values.clock_for(
        [" ".join(row[at] for at in times) for row in rows[:200]], calendar
    )
    fewest, time_at = max(max(own) for own in found.values()) + 1, times[0] if times else -1

    def read(line: str) -> Record:
        cells = cells_of(line, delimiter)
        if len(cells) < fewest:
            raise ValueError("it has too few columns")
        if len(cells) > width and any(cells[width:]):
            raise ValueError("it has too many columns")
        if not cells[id_at] or cells == header:
            raise ValueError("it has no id")
        time, size = 0.0, -1
        if times:
            text = cells[time_at] if len(times) == 1 else " ".join(cells[at] for at in times)
            time = _checked(clock, text, "time")
        if size_at >= 0:
            size = int(_checked(values.size_of, cells[size_at], "size"))
        return time, cells[id_at], size, cells[user_at] if user_at >= 0 else ""

    def named(at: int) -> str:
        return quoted(header[at]) if header else f"column {at + 1}"

    roles = ", ".join(f"{role} in {' and '.join(map(named, own))}" for role, own in found.items())
    assumed = [f"Read as {how}." if width == 1 else f"Read as {how}: {roles}."]
    unused = [named(at) for at in range(width) if not any(at in own for own in found.values())]
    assumed += [f"Not used: {', '.join(unused[:12])}."] if unused else []
    in_ms = bool(header and times) and plain_name(header[time_at]).endswith("ms")
    return Format(assumed, read, above, bool(times), 1 if dated else 0.001 if in_ms else None)


def _header(
    lines: Sequence[str], delimiter: str | None, width: int, given: dict[str, str]
) -> tuple[int, list[str]]:
    """How many lines stand above the records, and the header among them, if there is one."""
    rows = [cells_of(re.sub(r"^\s*#\s*(Fields:)?", "", line), delimiter) for line in lines]
    for at, row in enumerate(rows[:_MOST_TITLES]):
        if len(row) == width and columns.is_header(row, given):
            return at + 1, row
    # A row of unknown names has no digit where the next has a number.
    for at, (row, below) in enumerate(pairwise(rows[:_MOST_TITLES])):
        if len(row) == width > 1 and not is_comment(lines[at]):
            worded = not any(cell[:1].isdigit() for cell in row)
            known = any(plain_name(one) in columns.NAMES["id"].split() for one in row)
            if worded and (known or any(cell[:1].isdigit() for cell in below)):
                return at + 1, row
            break
    return 0, []


def _webcachesim(
    rows: Sequence[Sequence[str]], delimiter: str | None, width: int
) -> dict[str, str]:
    fitting = sum(bool(values.NUMBER.fullmatch(row[0])) and row[-1].isdigit() for row in rows)
    if width != 3 or delimiter not in (SPACES, "\t") or 2 * fitting < len(rows):
        raise InputError(
            f"The trace has {width} columns and no header that says what they are; give that, as in"
            f" {columns.EXAMPLE}, or --columns id={columns.WHOLE_LINE} if each whole line is an id."
        )
    return {"time": "1", "id": "2", "size": "3"}
