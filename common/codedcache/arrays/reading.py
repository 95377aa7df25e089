"""Finds the array among titles, headings and row names, and makes a scheme of it."""

import re
from collections import Counter
from statistics import mode
from string import digits

from codedcache import limits
from codedcache.arrays.cells import STAR, number_in, split_cells
from codedcache.errors import InputError
from codedcache.model.scheme import Scheme
from codedcache.schemes.pda import Cell, PdaScheme
from codedcache.support.names import quoted
from codedcache.support.text import decode_text
from codedcache.support.units import counted

_Rows = list[list[str]]


def read_pda(text: str | bytes) -> Scheme:
    r"""The scheme in a placement delivery array, given as CSV, plain text or LaTeX.

    >>> read_pda(r"\star & 1 \\ 1 & \star").placement.caches
    ((1,), (2,))
    """
    text = pda_text(text)
    rows = [_without_trailing_blanks(row) for row in split_cells(text)]
    numbered = _labels_are_numbers(rows)
    rows, passed_over = _body(rows, numbered)
    limits.require_users(len(rows[0]))
    limits.require_packets(len(rows[0]), len(rows))
    _require_rectangle(rows)
    cells = [_row(row, number, numbered) for number, row in enumerate(rows, 1)]
    try:
        return PdaScheme(cells, passed_over)
    except InputError as error:
        if _counts_up(rows[0]) or _counts_up([row[0] for row in rows]):
            hint = " (if the first row or column only numbers the others, delete it)."
            raise InputError(str(error).removesuffix(".") + hint) from None
        raise


def pda_text(saved: str | bytes) -> str:
    if len(saved) > limits.MAX_REQUEST_BYTES:
        raise InputError(f"An array may have {limits.MAX_REQUEST_BYTES:,} bytes at most.")
    if isinstance(saved, str):
        return saved
    if saved.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("The array is in a spreadsheet's own format; save it as CSV.")
    # A title may be in any code page. In a cell, an undecodable byte is refused later.
    return decode_text(saved, errors="replace")


def _without_trailing_blanks(row: list[str]) -> list[str]:
    while not row[-1]:
        row.pop()
    return row


def _is_text(cell: str) -> bool:
    return cell not in ("", STAR) and number_in(cell) is None


def _counts_up(cells: list[str]) -> bool:
    numbers = [number_in(cell) for cell in cells]
    return any(numbers == [*range(first, first + len(cells))] for first in (0, 1))


def _labels_are_numbers(rows: _Rows) -> bool:
    """Whether they are numbers, or names such as a, b, c."""
    starred = [row for row in rows if STAR in row]
    numbers = any(number_in(cell) is not None for row in starred for cell in row)
    return numbers or not any(_is_text(cell) for row in starred for cell in row[1:])


def _body(rows: _Rows, numbered: bool) -> tuple[_Rows, list[str]]:
    """The array's own rows, and a phrase for each thing around it."""
    widths = Counter(len(row) for row in rows if STAR in row)
    width = max(widths, key=lambda one: (widths[one], one), default=None)

    def is_prose(row: list[str], *, may_be_heading: bool = True) -> bool:
        if width and _is_run_together(row, width):
            return False
        words = sum(map(_is_text, row))
        if STAR in row:
            return numbered and len(row) != width and 2 * words > len(row)
        if width and (len(row) == 1 < width or not numbered):
            return may_be_heading or len(row) != width
        # One word among numbers is a slip or a row's name, unless it is a heading's corner.
        corner = may_be_heading and _counts_up(row[1:]) and _is_corner(row[0], rows)
        return bool(words) and (len(row) != width or words > 1 or corner)

    above: _Rows = []
    below: _Rows = []
    while rows and is_prose(rows[-1], may_be_heading=False):
        rows, below = rows[:-1], [rows[-1], *below]
    while rows and not any(row[0] for row in rows if not is_prose(row)):
        rows, width = [row[1:] if not row[0] else row for row in rows], width and width - 1
    while rows and (is_prose(rows[0]) or (not rows[0][0] and STAR not in rows[0])):
        above, rows = [*above, rows[0]], rows[1:]
    if not rows:
        raise InputError("No array was found: it needs a row for each packet, of * and labels.")
    heading = above[-1] if above else []
    named = _has_row_names(rows, heading, numbered)
    if not named and len(heading) == len(rows[0]) > 1 and _counts_up(heading[1:]):
        rows, above = [heading, *rows], above[:-1]
    around = [f"the row {quoted(' '.join(row).strip())}" for row in above + below]
    if named:
        return [row[1:] for row in rows], [*around, "the first column, as row names"]
    return rows, around


def _is_run_together(row: list[str], width: int) -> bool:
    """Stars and numbers with no word among them are a row, even with a separator mistyped."""
    text = " ".join(row)
    if re.search(r"[^\W\d]{2}" if STAR in text else r"[^0-9\s,;.|&]", text):
        return False
    return 2 <= len(re.findall(r"\*|[0-9]+", text)) <= 2 * width


def _is_corner(cell: str, rows: _Rows) -> bool:
    """Whether this stands above a column of row names, and is not one of them, as W1 above W2."""
    names = [row[0] for row in rows if STAR in row]
    stems = {name.rstrip(digits) for name in names}
    return STAR not in names and cell.rstrip(digits) not in stems


def _has_row_names(rows: _Rows, heading: list[str], numbered: bool) -> bool:
    first = [row[0] for row in rows]
    if STAR in first or len(set(first)) < len(first) or len(rows[0]) == 1:
        return False
    if numbered and all(map(_is_text, first)):
        return True
    if len(heading) != len(rows[0]):
        return len(heading) == len(rows[0]) - 1 > 1 and _counts_up(first)
    # A user who caches nothing shares no label, so a column that does is not a user's.
    shared = not set(first).isdisjoint(cell for row in rows for cell in row[1:])
    return not heading[0] or (_counts_up(first) and shared)


def _require_rectangle(rows: _Rows) -> None:
    widths = [len(row) for row in rows]
    usual = mode(widths)
    for number, row in enumerate(rows, 1):
        if len(row) != usual:
            raise InputError(
                f"Row {number} of the array, {quoted(' '.join(row))}, has"
                f" {counted(len(row), 'cell')}, but row {widths.index(usual) + 1} has {usual}."
            )


def _row(row: list[str], number: int, numbered: bool) -> list[Cell]:
    for column, cell in enumerate(row, 1):
        if not cell or "\ufffd" in cell or (numbered and _is_text(cell)):
            raise InputError(
                f"Row {number}, column {column} of the array is {quoted(cell)},"
                " but it must be a star or a codeword's number."
            )
    return [None if cell == STAR else number_in(cell) if numbered else cell for cell in row]
