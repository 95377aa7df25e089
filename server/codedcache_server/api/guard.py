"""Checks that every request passes before it reaches a route."""

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from codedcache.limits import MAX_REQUEST_BYTES
from codedcache.support.units import format_size
from codedcache_server.api.origins import Origins
from codedcache_server.api.responses import error_response


class Guard:
    """Keeps other origins' web pages out, and bounds the size of a request."""

    def __init__(self, app: ASGIApp, origins: Origins, max_upload: int) -> None:
        self._app, self._origins, self._max_upload = app, origins, max_upload

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        if foreign := self._origins.objection(scope):
            return await error_response(403, "forbidden", foreign)(scope, receive, send)
        upload = scope["path"] == "/v1/files"
        room = self._max_upload if upload else MAX_REQUEST_BYTES
        too_large = (
            f"{'An upload' if upload else 'A request'} may have {format_size(room)} at most."
        )
        if int(headers.get("content-length", 0)) > room:
            return await error_response(413, "too_large", too_large)(scope, receive, send)

        async def receive_within_limit() -> Message:
            nonlocal room
            message = await receive()
            room -= len(message.get("body", b""))
            if room < 0:
                raise HTTPException(413, too_large)
            return message

        return await self._app(scope, receive_within_limit, send)
