"""Who is calling, and what each kind of caller may do."""

import hmac
from typing import Annotated

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from codedcache_server.errors import ForbiddenError, UnauthorizedError
from codedcache_server.placement.roster import Member
from codedcache_server.services import Services
from codedcache_server.support.tokens import Tokens

_bearer = HTTPBearer(
    auto_error=False,
    description="The operator's token, the join token or a member's credential, by route."
    " A server on loopback that was given no token needs only members' credentials.",
)
_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]


async def _services(request: Request) -> Services:
    services: Services = request.app.state.services
    return services


AppServices = Annotated[Services, Depends(_services)]


def _matches(bearer: HTTPAuthorizationCredentials | None, token: str) -> bool:
    return bearer is not None and hmac.compare_digest(bearer.credentials.encode(), token.encode())


async def listener(request: Request, services: AppServices, bearer: _Bearer) -> Member | None:
    """A member, or None for the operator."""
    if bearer and (member := services.members.holding(bearer.credentials)):
        return member
    tokens: Tokens | None = request.app.state.tokens
    if tokens is None or _matches(bearer, tokens.operator):
        return None
    if _matches(bearer, tokens.join):
        raise ForbiddenError("The join token only lets a client join.")
    if bearer:
        raise UnauthorizedError(
            "The token given is wrong: it is not this server's operator's token."
            " The server's log names the file that holds it."
        )
    raise UnauthorizedError(
        "This server needs the operator's token; give it with --token-file, CODEDCACHE_TOKEN or"
        " as a bearer token."
    )


Listener = Annotated[Member | None, Depends(listener)]


async def operator(member: Listener) -> None:
    if member:
        raise ForbiddenError(f"The credential of {member} lets it act for itself only.")


async def joiner(request: Request, bearer: _Bearer) -> None:
    tokens: Tokens | None = request.app.state.tokens
    if tokens and not (_matches(bearer, tokens.join) or _matches(bearer, tokens.operator)):
        if bearer:
            raise UnauthorizedError(
                "The token given is wrong: it is not this server's join token."
                " The server's log names the file that holds it."
            )
        raise UnauthorizedError(
            "This server needs its join token; give it with --token-file or CODEDCACHE_TOKEN."
        )


async def _member(services: AppServices, bearer: _Bearer) -> Member:
    if bearer and (member := services.members.holding(bearer.credentials)):
        return member
    if bearer:
        raise UnauthorizedError("The credential given is not that of any member; join again.")
    raise UnauthorizedError("This route needs the credential that joining gives.")


Me = Annotated[Member, Depends(_member)]


async def _user(member: Me) -> int:
    if member.role != "user":
        raise ForbiddenError("A cache node takes no part in rounds.")
    return member.number


MyUserNumber = Annotated[int, Depends(_user)]
