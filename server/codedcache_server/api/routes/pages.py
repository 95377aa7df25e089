"""The dashboard's files. They hold no data, so anyone may fetch them."""

from importlib.resources import files

from fastapi import APIRouter, Response

from codedcache_server.errors import NotFoundError

router = APIRouter(include_in_schema=False)

_KINDS = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_FILES = {file.name: file for file in files("codedcache_server").joinpath("dashboard").iterdir()}
_HEADERS = {
    "content-security-policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "cache-control": "no-cache",
}


@router.get("/")
async def dashboard() -> Response:
    return await dashboard_file("index.html")


@router.get("/dashboard/{name}")
async def dashboard_file(name: str) -> Response:
    if name not in _FILES:
        raise NotFoundError("The dashboard has no such file.")
    kind = _KINDS.get(name.rpartition(".")[2])
    return Response(_FILES[name].read_bytes(), headers=_HEADERS, media_type=kind)
