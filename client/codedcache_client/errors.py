"""What can go wrong for a client."""

from codedcache.errors import CodedCacheError


class UnreachableError(CodedCacheError):
    """The peer did not answer, or the connection was cut. It is worth trying again."""


class RefusedError(CodedCacheError):
    """The peer answered with an error."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class DeliveryError(CodedCacheError):
    """One round did not bring this user its file. The client is fit for the next."""


class RoundOverError(DeliveryError):
    """The round ended before the file had arrived."""


class DamagedCacheError(CodedCacheError):
    """A share is missing or has the wrong size."""


class ClosedError(CodedCacheError):
    """The client was closed while it was working."""
