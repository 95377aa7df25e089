"""What holds for every route: HEAD, the Allow header, and the paths that proxies send."""

from collections.abc import Iterable

from starlette.routing import BaseRoute, Route
from starlette.types import ASGIApp, Receive, Scope, Send

from codedcache_server.api.responses import FrameStream, error_response


def _methods(route: Route) -> set[str]:
    methods, response = set(route.methods or ()), getattr(route, "response_class", None)
    streams = isinstance(response, type) and issubclass(response, FrameStream)
    return methods | {"HEAD"} if "GET" in methods and not streams else methods


class RouteTable:
    def __init__(self, routes: Iterable[BaseRoute]) -> None:
        self._routes = [(route, _methods(route)) for route in routes if isinstance(route, Route)]

    def allowed(self, path: str) -> set[str]:
        """A path that is spelled out, like /files/scan, is no instance of /files/{number}."""
        found = [pair for pair in self._routes if pair[0].path_regex.match(path)]
        exact = [pair for pair in found if not pair[0].param_convertors]
        return {method for _, methods in exact or found for method in methods}


class SubPath:
    """A proxy may leave the public address's path on a request, or a slash of it."""

    def __init__(self, app: ASGIApp, table: RouteTable, prefix: str) -> None:
        self._app, self._table, self._prefix = app, table, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        given = scope["path"]
        for path in (given, "/" + given.removeprefix(self._prefix).lstrip("/")):
            if self._table.allowed(path):
                return await self._app({**scope, "path": path}, receive, send)
        return await self._app(scope, receive, send)


class Methods:
    def __init__(self, app: ASGIApp, table: RouteTable) -> None:
        self._app, self._table = app, table

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        allowed = self._table.allowed(scope["path"])
        if allowed and scope["method"] not in allowed:
            listed = ", ".join(sorted(allowed))
            message = f"Method Not Allowed: this route takes {listed}."
            refusal = error_response(405, "not_allowed", message, {"allow": listed})
            return await refusal(scope, receive, send)
        if scope["method"] == "HEAD":
            # A copy: uvicorn must still see HEAD, so that it leaves out the body.
            scope = {**scope, "method": "GET"}
        return await self._app(scope, receive, send)
