"""Refusals, each with its HTTP status. `InputError` from the library answers 422."""

from codedcache.errors import CodedCacheError


class RefusalError(CodedCacheError):
    status: int
    code: str


class UnauthorizedError(RefusalError):
    status, code = 401, "unauthorized"


class ForbiddenError(RefusalError):
    status, code = 403, "forbidden"


class NotFoundError(RefusalError):
    status, code = 404, "not_found"


class ConflictError(RefusalError):
    status, code = 409, "conflict"


class StoppingError(RefusalError):
    status, code = 503, "stopping"


class StorageError(RefusalError):
    status, code = 507, "storage"
