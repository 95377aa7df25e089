"""The runs that a sweep's options mean."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import astuple, dataclass
from fractions import Fraction
from random import Random
from typing import TypeVar

from codedcache.errors import InputError
from codedcache.model.plan import default_demands
from codedcache.support.names import quoted
from codedcache.support.units import parse_fraction

MAX_RUNS = 100_000
_T = TypeVar("_T")


@dataclass(frozen=True)
class Run:
    """Runs that agree in the first four fields can share a cluster."""

    users: int
    files: int
    access: int
    file_size: int
    scheme: str
    memory: Fraction
    transport: str
    link_rate: int | None
    loss: float
    burst: float
    demand_model: str
    seed: int

    @property
    def key(self) -> str:
        """It starts with a letter, so that a spreadsheet leaves it alone."""
        return "r" + hashlib.sha256(" ".join(map(str, astuple(self))).encode()).hexdigest()[:16]

    def demands(self) -> list[int]:
        if self.demand_model == "distinct":
            return default_demands(self.users, self.files)
        exponent = float(self.demand_model.partition(":")[2] or 0)
        files = range(1, self.files + 1)
        return Random(self.seed).choices(files, [rank**-exponent for rank in files], k=self.users)


def demand_model(text: str) -> str:
    """distinct, uniform, or zipf with its exponent spelled out."""
    name, _, exponent = text.lower().partition(":")
    if name == "zipf":
        return f"zipf:{float(parse_fraction(exponent or '1')):g}"
    if text.lower() not in ("distinct", "uniform"):
        raise InputError(
            f"{quoted(text)} is not a demand model; choose distinct, uniform or zipf:S."
        )
    return name


def values(text: str, parse: Callable[[str], _T]) -> list[_T]:
    return list(dict.fromkeys(parse(item.strip()) for item in text.split(",")))


def numbers(text: str) -> list[Fraction]:
    """A list whose items may be ranges: FIRST..LAST or FIRST..LAST:STEP.

    >>> [str(number) for number in numbers("1, 4..8:2, 0..1:1/2")]
    ['1', '4', '6', '8', '0', '1/2']
    """
    return list(dict.fromkeys(number for item in text.split(",") for number in _range(item)))


def _range(item: str) -> list[Fraction]:
    found = re.fullmatch(r"(.+)\.\.([^:]+)(?::(.+))?", item)
    if not found:
        return [parse_fraction(item)]
    first, last, step = (parse_fraction(part or "1") for part in found.groups())
    if not step or not 0 <= (last - first) // step < MAX_RUNS:
        raise InputError(f"The range {quoted(item)} must rise, in fewer than {MAX_RUNS:,} steps.")
    return [first + at * step for at in range((last - first) // step + 1)]


def whole_numbers(text: str) -> list[int]:
    if any(number.denominator != 1 for number in numbers(text)):
        raise InputError(f"{quoted(text)} must list whole numbers.")
    return [int(number) for number in numbers(text)]
