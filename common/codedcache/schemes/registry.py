"""Schemes by name, at any memory."""

import inspect
from collections.abc import Callable, Mapping
from fractions import Fraction

from codedcache import limits
from codedcache.errors import InputError
from codedcache.model.placement import Placement
from codedcache.model.scheme import Scheme, blamed_on
from codedcache.schemes.cyclic import CyclicScheme, cyclic_placement
from codedcache.schemes.man import ManScheme
from codedcache.schemes.paper import PaperScheme
from codedcache.schemes.sharing import SharedScheme
from codedcache.schemes.uncoded import UncodedScheme
from codedcache.support.names import quoted
from codedcache.support.units import parse_fraction

Family = Callable[..., Scheme]
"""Called with K and i, `access` when it is above 1, and any options of its own that were given.

A `Scheme` subclass will do.
"""


def _uncoded(users: int, cached: int, access: int = 1) -> Scheme:
    return UncodedScheme(cyclic_placement(users, cached, access))


FAMILIES: Mapping[str, Family] = {
    "cyclic": CyclicScheme,
    "paper": PaperScheme,
    "man": ManScheme,
    "uncoded": _uncoded,
}


def find_family(name: str, families: Mapping[str, Family] = FAMILIES) -> Family:
    if name not in families:
        raise InputError(f"There is no scheme named {quoted(name)}; choose {', '.join(families)}.")
    return families[name]


def memory_in_files(memory: Fraction | float | str, files: int) -> Fraction:
    """A percentage is of the whole library."""
    return parse_fraction(str(memory)) * (files if "%" in str(memory) else 1)


def make_scheme(
    scheme: str | Family,
    users: int,
    *,
    cached: int | None = None,
    memory: Fraction | float | str | None = None,
    files: int | None = None,
    access: int = 1,
    **options: object,
) -> Scheme:
    """A scheme, by name or class, with caches of `cached` packets or of `memory` files.

    `files` is K unless given. A memory between two points is reached by memory sharing.
    Further options go to the scheme, which must have parameters of their names.

    >>> from codedcache import make_plan
    >>> str(make_plan(make_scheme("paper", 10, memory="1/2", access=7)).rate)
    '27/5'
    """
    family = find_family(scheme) if isinstance(scheme, str) else scheme
    files = users if files is None else files
    limits.require_cache_point(users, cached or 0, access)
    limits.require_files(files)
    name = getattr(family, "name", "chosen")
    if access > 1:
        options["access"] = access
    for option in options:
        if option not in inspect.signature(family).parameters:
            raise InputError(
                f"The {name} scheme is for dedicated caches, so L must be 1."
                if option == "access"
                else f"The {name} scheme has no option named {option}."
            )

    def at(point: int) -> Scheme:
        with blamed_on(name):
            made = family(users, point, **options)
        if not isinstance(getattr(made, "placement", None), Placement):
            raise InputError(f"{type(made).__name__} must set `self.placement` to a Placement.")
        return made

    if memory is None:
        return at((2 * users // 3 if access == 1 else 1) if cached is None else cached)
    if cached is not None:
        raise InputError("Give the packets cached (i) or the memory (M), not both.")
    amount = memory_in_files(memory, files)
    if amount > files:
        raise InputError(f"The memory (M) must be from 0 to N = {files}, not {amount}.")
    point, weight = divmod(amount * users / files, 1)
    lower = at(point)
    if not weight:
        return lower
    upper = at(point + 1)
    return lower if upper.placement == lower.placement else SharedScheme(lower, upper, weight)
