"""The form in which the present placement is stored."""

from typing import Any

from pydantic import BaseModel, ValidationError

from codedcache.protocol.reports import PlacementRequest


class StoredPlacement(BaseModel, frozen=True):
    """Format 1. Options are plain JSON by name, so that none needs the API's model to be read."""

    number: int
    revision: int
    """The library's revision when this placement began."""
    request: dict[str, Any]
    files: int
    options: dict[str, Any]
    """The options that the server was last started with."""

    def to_request(self) -> PlacementRequest:
        known = {
            name: value
            for name, value in self.request.items()
            if name in PlacementRequest.model_fields
        }
        try:
            return PlacementRequest.model_validate(known)
        except ValidationError:
            # It was accepted once, and today's limits are for new requests.
            return PlacementRequest.model_construct(**known)

    def unknown_options(self) -> list[str]:
        """Those that were set, and that `to_request` has to leave out."""
        return [
            name
            for name, value in self.request.items()
            if value is not None and name not in PlacementRequest.model_fields
        ]
