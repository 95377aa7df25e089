"""Splits text into rows of cells, whatever wrote it."""

import csv
import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

from codedcache.arrays.brackets import bracketed_lines
from codedcache.arrays.latex import is_latex, latex_cells
from codedcache.errors import InputError

Rows = list[list[str]]
STAR = "*"
_STARS = str.maketrans(
    dict.fromkeys("★☆∗⋆✱✳✶⁎﹡", STAR)
    | {"\N{MINUS SIGN}": "-", "\ufe0f": None, "\u200b": None, "\ufeff": None}
)
_WHOLE_NUMBER = re.compile(r"([0-9]{1,18})(?:[.,]0+|\.)?")
_SCIENTIFIC = re.compile(r"[0-9](?:\.[0-9]{1,20})?[eE]\+0?[0-9]")
# A sheet's error value, or a lone sign in a star's place, begins a row and not a comment.
_COMMENT = re.compile(r"\s*(?!#N/A|#[A-Z/0]{3,8}[!?]|[#%][,;])[#%]")
_RULE = re.compile(r"[-=+:|\s]*")
_DELIMITERS = ("\t", ";", ",", "|", "&", " ")
_TUPLE = re.compile(r"\([^()*\t\"]{1,80}\)|\{[^{}*\t\"]{1,80}\}")
_SPACED_NAME = re.compile(r"(?i)\b(?:user|packet|subfile) [0-9]+\b")
# Private characters stand in for the separators inside a label while a line is split.
_HIDE = str.maketrans(" ,;", "\ue000\ue001\ue002")
_SHOW = str.maketrans("\ue000\ue001\ue002", " ,;")


class Sheet(NamedTuple):
    rows: Rows
    """Those that have something in them, with every kind of star as `STAR`."""
    transposed: bool
    ruled: Collection[str]
    """The sides whose outer column a rule sets apart."""


def number_in(cell: str) -> int | None:
    if found := _WHOLE_NUMBER.fullmatch(cell):
        return int(found[1])
    return int(float(cell)) if _SCIENTIFIC.fullmatch(cell) and float(cell).is_integer() else None


def normalised(text: str) -> str:
    return unicodedata.normalize("NFKC", text).translate(_STARS)


def split_cells(text: str) -> Sheet:
    lines = [one for one in normalised(text).splitlines() if not _COMMENT.match(one)]
    text = "\n".join(lines)
    if is_latex(text):
        rows, transposed, ruled = latex_cells(text)
    else:
        lines, transposed = bracketed_lines(text) or (lines, False)
        rows, ruled = _delimited(lines, has_stars=STAR in text), set()
    return Sheet([row for row in rows if any(row)], transposed, ruled)


def _delimited(lines: list[str], *, has_stars: bool) -> Rows:
    # With no stars, a row of lone dashes may be a packet that everyone caches.
    lines = [
        _TUPLE.sub(_hidden, line).replace("\\*", STAR)
        for line in lines
        if not _RULE.fullmatch(line) or (not has_stars and "-" in line and "--" not in line)
    ]
    sample = [line[:2000] for line in lines[:200]]
    return _split(lines, max(_DELIMITERS, key=lambda one: _fit(_split(sample, one))))


def _hidden(found: re.Match[str]) -> str:
    return found[0].translate(_HIDE)


def _split(lines: list[str], delimiter: str) -> Rows:
    if delimiter == " ":
        lines = [_SPACED_NAME.sub(_hidden, " ".join(line.split())) for line in lines]
    elif delimiter == "\t" and any(STAR in line for line in lines):
        lines = [re.sub("\t+", "\t", line) for line in lines]
    try:
        # A line at a time, so that a stray quote in a title cannot swallow the array.
        rows = [
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            for line in lines
        ]
    except csv.Error as error:
        raise InputError(f"The array is not readable text: {error}.") from None
    tidy = {cell: cell.translate(_SHOW).strip(" \t'[]") for cell in set().union(*rows)}
    return [[tidy[cell] for cell in row] for row in rows]


def _fit(rows: Rows) -> tuple[int, int, int]:
    """How well a delimiter parts the stars or, with no stars, the numbers or other cells."""
    if stars := sum(row.count(STAR) for row in rows):
        return stars, 0, 0
    numbers = sum(number_in(cell) is not None for row in rows for cell in row)
    return 0, numbers, sum(map(len, rows))
