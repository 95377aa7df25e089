"""From the options that people give to the scheme that they mean."""

from collections.abc import Mapping

from codedcache import limits
from codedcache.catalogue import Family
from codedcache.errors import InputError
from codedcache.names import quoted
from codedcache.reports import PlacementRequest
from codedcache.scheme import Scheme

EXAMPLE_USERS = 6


def users_of(request: PlacementRequest) -> int:
    users = EXAMPLE_USERS if request.users is None else request.users
    limits.require_users(users)
    return users


def scheme_for(request: PlacementRequest, files: int, families: Mapping[str, Family]) -> Scheme:
    users = users_of(request)
    if request.scheme not in families:
        raise InputError(f"There is no scheme named {quoted(request.scheme)}.")
    return families[request.scheme](
        users, 2 * users // 3 if request.cached is None else request.cached
    )
