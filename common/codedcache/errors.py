"""The errors that codedcache raises. Each message is one sentence that names the cause."""


class CodedCacheError(Exception):
    """The base of every error below, and the type of a run that failed."""


class InputError(CodedCacheError, ValueError):
    """The caller asked for something impossible or past a limit."""


class PlanError(CodedCacheError):
    """A plan would leave some user unable to decode."""


class FrameError(CodedCacheError):
    """The peer sent bytes that are not a whole, undamaged frame."""
