"""Schemes by name."""

from collections.abc import Callable, Mapping

from codedcache.scheme import Scheme
from codedcache.schemes.cyclic import CyclicScheme, cyclic_placement
from codedcache.schemes.uncoded import UncodedScheme

Family = Callable[..., Scheme]
"""Called with K and i, and with `access` when it is above 1. A `Scheme` subclass will do."""


def _uncoded(users: int, cached: int, access: int = 1) -> Scheme:
    return UncodedScheme(cyclic_placement(users, cached, access))


FAMILIES: Mapping[str, Family] = {"cyclic": CyclicScheme, "uncoded": _uncoded}
