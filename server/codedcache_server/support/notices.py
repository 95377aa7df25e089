"""The log, and the part of it that reports carry: faults found and repairs made."""

import logging
from collections import deque

from codedcache.support.names import printable

log = logging.getLogger("codedcache.server")


class Notices:
    def __init__(self) -> None:
        self._latest: deque[str] = deque(maxlen=50)
        self.count = 0

    def add(self, message: str) -> None:
        message = printable(message)
        log.warning("%s", message)
        self._latest.append(message)
        self.count += 1

    def since(self, count: int) -> list[str]:
        return list(self._latest)[max(0, len(self._latest) - (self.count - count)) :]
