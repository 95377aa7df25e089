"""The operator's routes: files, the placement and rounds."""

from typing import Annotated

from fastapi import APIRouter, Depends, Path, Query, Request

from codedcache.errors import InputError
from codedcache.protocol.messages import FileInfo, Role
from codedcache.protocol.reports import (
    PlacementRequest,
    PlacementStatus,
    Rate,
    RoundReport,
    RoundRequest,
    RoundSummary,
)
from codedcache.schemes.curves import rate_table
from codedcache_server.api.access import TheHub, operator

router = APIRouter(prefix="/v1", tags=["operator"], dependencies=[Depends(operator)])

Number = Annotated[int, Path(ge=1, lt=2**32, examples=[1])]
Wait = Annotated[float, Query(ge=0, le=3600, description="Seconds to wait, at most.")]
_CANCEL_SECONDS = 10
_BINARY = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


@router.get("/files")
async def list_files(hub: TheHub) -> list[FileInfo]:
    return hub.library.files()


@router.post("/files", status_code=201, openapi_extra={"requestBody": {"content": _BINARY}})
async def upload_file(
    hub: TheHub, request: Request, name: Annotated[str, Query(examples=["film.mp4"])]
) -> FileInfo:
    """The body is the file. Caches get their shares of it at once."""
    if request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        raise InputError("Send the file itself as the body, not a form: use curl -T, not -F.")
    return await hub.library.upload(name, request.stream())


@router.post("/files/scan")
async def scan_folder(hub: TheHub) -> list[FileInfo]:
    """Take in new and changed files from the server's folder."""
    await hub.library.scan()
    return hub.library.files()


@router.get("/placement")
async def read_placement(hub: TheHub, wait: Wait = 0) -> PlacementStatus:
    """With `wait`, answer once every user is connected and every cache is filled."""
    await hub.changed.until(lambda: hub.closing or hub.caches.is_ready(), wait)
    return hub.placement_status()


@router.put("/placement")
async def place(hub: TheHub, request: PlacementRequest) -> PlacementStatus:
    """Start a new placement. A cache keeps whatever it can still use."""
    await hub.place(request)
    return hub.placement_status()


@router.get("/rates")
def list_rates(users: Annotated[int, Query(examples=[6])], access: int = 1) -> list[Rate]:
    """What theory predicts for distinct demands."""
    points = rate_table(users, access)
    return [Rate(curve=one.curve, cached=one.cached, rate=str(one.rate)) for one in points]


@router.delete("/members/{role}/{number}", status_code=204)
async def remove_member(hub: TheHub, role: Role, number: Number) -> None:
    """Free a number. Its holder is refused until it joins again."""
    hub.members.remove(role, number)


@router.post("/rounds", status_code=201)
async def start_round(hub: TheHub, request: RoundRequest, wait: Wait = 0) -> RoundReport:
    """Start a round for these demands. With `wait`, answer once it has ended."""
    return await read_round(hub, await hub.start_round(request), wait)


@router.get("/rounds")
async def list_rounds(
    hub: TheHub,
    count: Annotated[int, Query(ge=1, le=1000)] = 50,
    before: Annotated[int, Query(ge=1, le=2**32)] = 2**32,
) -> list[RoundSummary]:
    """The latest rounds, newest first."""
    return hub.rounds.history.summaries(count, before)


@router.get("/rounds/{number}")
async def read_round(
    hub: TheHub,
    number: Number,
    wait: Wait = 0,
    page: Annotated[int, Query(ge=0, lt=2**32, description="Of 1,000 codewords; 0 for none.")] = 1,
) -> RoundReport:
    """With `wait`, answer once the round has ended. It need not have begun."""
    rounds = hub.rounds
    await hub.changed.until(
        lambda: hub.closing or (number <= rounds.history.last_number and number not in rounds.open),
        wait,
    )
    return rounds.history.report(number, page)


@router.post("/rounds/{number}/cancel")
async def cancel_round(hub: TheHub, number: Number) -> RoundReport:
    """End a round now, as failed, and free the link. Files already delivered stay."""
    hub.rounds.cancel(number)
    return await read_round(hub, number, _CANCEL_SECONDS)
