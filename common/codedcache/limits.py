"""Stated limits, checked before any memory is spent on the thing they bound."""

from decimal import Decimal
from numbers import Integral

from codedcache.errors import InputError

MAX_USERS = 2_000
MAX_FILES = 65_535
MAX_PACKETS = 1_000_000
# Users times packets bounds both a placement's size and a plan's terms.
MAX_CELLS = 40_000_000
MAX_FILE_BYTES = 1 << 40
MAX_REQUEST_BYTES = 16 << 20
MAX_FRAME_BYTES = 1 << 20
MAX_SPANS_BYTES = 8 << 20
MAX_NAME_BYTES = 1024
MAX_WAIT_SECONDS = 3600


def require_between(what: str, value: int, lowest: int, highest: int) -> None:
    if not isinstance(value, Integral):
        raise InputError(f"{what} must be a whole number, not {value!r}.")
    if not lowest <= value <= highest:
        raise InputError(f"{what} must be from {lowest:,} to {highest:,}, not {value:,}.")


def require_users(users: int) -> None:
    require_between("The number of users (K)", users, 1, MAX_USERS)


def require_files(files: int) -> None:
    require_between("The number of files (N)", files, 1, MAX_FILES)


def require_cache_point(users: int, cached: int, access: int = 1) -> None:
    require_users(users)
    require_between("The packets cached (i)", cached, 0, users)
    require_between("The caches that a user reads (L)", access, 1, users)


def require_packets(users: int, packets: int) -> None:
    allowed = min(MAX_PACKETS, MAX_CELLS // users)
    if packets > allowed:
        count = f"{packets:,}" if packets < 10**24 else f"about {Decimal(packets):.2e}"
        raise InputError(
            f"This scheme would cut each file into {count} packets,"
            f" and the limit for {users:,} users is {allowed:,}."
        )
