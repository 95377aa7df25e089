"""The FastAPI application."""

from importlib.metadata import version
from typing import Any

from fastapi import Depends, FastAPI, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from codedcache.protocol.messages import ErrorBody, Message
from codedcache_server.api import access
from codedcache_server.api.guard import Guard
from codedcache_server.api.responses import explain_errors
from codedcache_server.api.routes import member, operator, pages
from codedcache_server.services import Services
from codedcache_server.support.tokens import Tokens

_ERROR: dict[str, Any] = {
    "description": "Refused; the message names the cause.",
    "content": {"application/json": {"schema": {"$ref": "#/components/schemas/ErrorBody"}}},
}


class Health(Message):
    status: str
    version: str


def create_app(services: Services, tokens: Tokens | None) -> FastAPI:
    app = FastAPI(
        title="codedcache",
        summary="Coded caching with real files and counted bytes.",
        version=version("codedcache"),
        # FastAPI's own documentation pages load scripts from the internet.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.services, app.state.tokens = services, tokens

    @app.get("/v1/health", tags=["anyone"], responses={"4XX": {"model": ErrorBody}})
    async def health() -> Health:
        return Health(status="ok", version=app.version)

    @app.get("/metrics", include_in_schema=False, dependencies=[Depends(access.operator)])
    async def metrics() -> Response:
        return Response(generate_latest(services.metrics.registry), media_type=CONTENT_TYPE_LATEST)

    for routes in (operator, member, pages):
        app.include_router(routes.router, responses={"4XX": _ERROR, 507: _ERROR})
    explain_errors(app)
    app.add_middleware(
        Guard, loopback_names_only=tokens is None, max_upload=services.settings.max_upload
    )
    return app
