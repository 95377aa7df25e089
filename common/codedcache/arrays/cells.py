"""Splits text into rows of cells, whether it is CSV, plain text or LaTeX."""

import csv
import re
import unicodedata

from codedcache.errors import InputError

STAR = "*"
_STARS = str.maketrans(
    dict.fromkeys("★☆∗⋆✱✳✶⁎﹡", STAR) | {"\ufe0f": None, "\u200b": None, "\ufeff": None}
)
_WHOLE_NUMBER = re.compile(r"([0-9]{1,18})(?:[.,]0+)?")
_RULE = re.compile(r"[-=+:|\s]*")

_ENVIRONMENT = re.compile(r"\\begin\{(array|tabular|[a-zA-Z]{0,8}matrix)\}")
_COLUMN_SPECIFICATION = re.compile(r"\s*(?:\[\w\])?\s*\{(?:[^{}]|\{[^{}]*\})*\}")
_ROW_END = re.compile(r"\\\\(?:\[[^\]]{0,20}\])?|\\cr\b")
_LATEX_STAR = re.compile(r"\\(?:ast|star|bigstar|textasteriskcentered)(?![a-zA-Z])")
_DECORATION = re.compile(
    r"\\(?:c(?:line|midrule)|(?:cell|row|text)?color)(?:\[[^\]]{0,20}\])?\{[^{}]{0,40}\}"
    r"|\\[a-zA-Z]+|\\[,;:! ()]|[${}~\\]"
)


def number_in(cell: str) -> int | None:
    found = _WHOLE_NUMBER.fullmatch(cell)
    return int(found[1]) if found else None


def split_cells(text: str) -> list[list[str]]:
    """Rows that have something in them, with every kind of star as `STAR`."""
    text = unicodedata.normalize("NFKC", text).translate(_STARS)
    lines = [line for line in text.splitlines() if not line.lstrip().startswith(("#", "%"))]
    if _ENVIRONMENT.search(text) or ("&" in text and _ROW_END.search(text)):
        rows = _latex("\n".join(line.partition("%")[0] for line in lines))
    else:
        lines = [line for line in lines if not _RULE.fullmatch(line)]
        delimiter = max(
            ("\t", ";", ",", "|", "&", " "), key=lambda one: _fit(_split(lines[:200], one))
        )
        rows = _split(lines, delimiter)
    return [row for row in rows if any(row)]


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    elif delimiter == "\t":
        lines = [re.sub("\t+", "\t", line) for line in lines]
    try:
        # A line at a time, so that a stray quote in a title cannot swallow the array.
        rows = [
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            for line in lines
        ]
    except csv.Error as error:
        raise InputError(f"The array is not readable text: {error}.") from None
    return [[cell.strip(" \t'[]") for cell in row] for row in rows]


def _fit(rows: list[list[str]]) -> tuple[int, int]:
    """How well a delimiter parts the stars or, with no stars, the numbers."""
    stars = sum(row.count(STAR) for row in rows)
    return stars, 0 if stars else sum(number_in(cell) is not None for row in rows for cell in row)


def _latex(text: str) -> list[list[str]]:
    starts = list(_ENVIRONMENT.finditer(text))
    if len(starts) > 1:
        raise InputError(f"The text has {len(starts)} LaTeX arrays; keep just one.")
    if starts:
        text = text[starts[0].end() :].partition(rf"\end{{{starts[0][1]}}}")[0]
        if "matrix" not in starts[0][1] and (columns := _COLUMN_SPECIFICATION.match(text)):
            text = text[columns.end() :]
    return [
        [_DECORATION.sub("", _LATEX_STAR.sub(STAR, cell)).strip() for cell in row.split("&")]
        for row in _ROW_END.split(text)
    ]
