"""Checks that every request passes before it reaches a route."""

from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from codedcache.limits import MAX_REQUEST_BYTES
from codedcache.support.hosts import is_loopback
from codedcache.support.units import format_size
from codedcache_server.api.responses import error_response


class Guard:
    """Keeps other origins' web pages out, and bounds the size of a request."""

    def __init__(self, app: ASGIApp, *, loopback_names_only: bool, max_upload: int) -> None:
        self._app, self._loopback_names_only, self._max_upload = (
            app,
            loopback_names_only,
            max_upload,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        if foreign := self._foreign(headers, scope["path"]):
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

    def _foreign(self, headers: Headers, path: str) -> str | None:
        host, origin = headers.get("host", ""), headers.get("origin")
        try:
            name = urlsplit(f"//{host}").hostname or ""
            same_origin = origin is None or urlsplit(origin).netloc.lower() == host.lower()
        except ValueError:
            return "The request's Host or Origin header is malformed."
        # A page can point its own name at 127.0.0.1, but cannot change the Host that it sends.
        if self._loopback_names_only and not is_loopback(name):
            return "A server with no token answers only to localhost and loopback addresses."
        elsewhere = headers.get("sec-fetch-site") in ("cross-site", "same-site") and path != "/"
        if elsewhere or not same_origin:
            return "A web page on another origin may not use this server."
        return None
