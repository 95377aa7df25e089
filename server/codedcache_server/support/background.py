"""Long work, such as hashing or planning, that holds up neither the routes nor the server's end."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from codedcache_server.errors import StoppingError

_T = TypeVar("_T")


class Background:
    """Unlike `asyncio.to_thread`, its threads are abandoned when the server stops."""

    def __init__(self) -> None:
        self._stopped = asyncio.Event()

    async def run(self, work: Callable[..., _T], *arguments: object) -> _T:
        result: Future[_T] = Future()
        result.set_running_or_notify_cancel()

        def attempt() -> None:
            try:
                result.set_result(work(*arguments))
            except Exception as error:
                result.set_exception(error)

        finished, stopped = asyncio.wrap_future(result), asyncio.create_task(self._stopped.wait())
        threading.Thread(target=attempt, daemon=True).start()
        try:
            await asyncio.wait((finished, stopped), return_when=asyncio.FIRST_COMPLETED)
            if finished.done():
                return finished.result()
            raise StoppingError("The server is stopping.")
        finally:
            finished.cancel()
            stopped.cancel()

    @property
    def stopped(self) -> bool:
        return self._stopped.is_set()

    def stop(self) -> None:
        self._stopped.set()
