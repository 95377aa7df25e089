"""From the options that people give to the scheme that they mean."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from codedcache import limits
from codedcache.arrays.choosing import is_regular
from codedcache.arrays.reading import read_pda
from codedcache.errors import InputError
from codedcache.model.scheme import Scheme
from codedcache.protocol.reports import PlacementRequest
from codedcache.schemes.pda import PdaScheme
from codedcache.schemes.registry import Family, find_family, make_scheme, memory_in_files

EXAMPLE_USERS = 6
ARRAY_OPTIONS = ("pda", "pda_star", "pda_headings", "pda_users_in")
_MOST_NAMED = 5
_read_once = lru_cache(maxsize=1)(read_pda)


def users_of(request: PlacementRequest) -> int:
    if request.pda is not None:
        return _array_scheme(request, request.pda).placement.users
    users = EXAMPLE_USERS if request.users is None else request.users
    limits.require_users(users)
    return users


def scheme_for(request: PlacementRequest, files: int, families: Mapping[str, Family]) -> Scheme:
    if request.pda is not None:
        return _array_scheme(request, request.pda)
    if any(getattr(request, name) is not None for name in ARRAY_OPTIONS):
        raise InputError("An option says how to read an array, but no array was given (--pda).")
    family = find_family(request.scheme, families)
    return make_scheme(family, users_of(request), files=files, **_passed_on(request))


def _passed_on(request: PlacementRequest) -> dict[str, Any]:
    """Every option that `make_scheme` takes by name, unless it is at its default."""
    return request.model_dump(exclude={"scheme", "users", *ARRAY_OPTIONS}, exclude_defaults=True)


def surprises(request: PlacementRequest, scheme: Scheme, files: int) -> Iterator[str]:
    """A sentence for each way in which the scheme may not be what was meant."""
    placement = scheme.placement
    if isinstance(scheme, PdaScheme) and scheme.passed_over:
        more = " and more" if len(scheme.passed_over) > _MOST_NAMED else ""
        yield f"Not read as part of the array: {', '.join(scheme.passed_over[:_MOST_NAMED])}{more}."
    if isinstance(scheme, PdaScheme):
        yield from scheme.assumed
    if not is_regular(scheme):
        yield "The caches differ in size, and M is that of the fullest."
    held = placement.cached_fraction * files
    if request.memory is not None and held != (given := memory_in_files(request.memory, files)):
        yield f"This scheme uses M = {held}, although {given} was given."


def _array_scheme(request: PlacementRequest, text: str) -> Scheme:
    if _passed_on(request) or request.scheme not in ("cyclic", "pda"):
        raise InputError("An array is a whole scheme, so give no other scheme, i, M or L with it.")
    scheme = _read_once(
        text, star=request.pda_star, headings=request.pda_headings, users_in=request.pda_users_in
    )
    if request.users not in (None, scheme.placement.users):
        raise InputError(
            f"K is {request.users}, but the array has {scheme.placement.users} columns."
        )
    return scheme
