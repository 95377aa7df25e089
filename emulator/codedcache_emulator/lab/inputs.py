"""From typed options to checked values."""

import csv
import os
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from codedcache import limits
from codedcache.arrays.reading import pda_text
from codedcache.errors import InputError
from codedcache.model.plan import default_demands
from codedcache.model.popularity import draw_demands, exponent_of, is_law
from codedcache.model.scheme import Scheme
from codedcache.options.resolving import (
    Catalogue,
    array_of,
    scheme_for,
    surprises,
    users_of,
    usual_files,
    weights_for,
)
from codedcache.options.weights import read_weights
from codedcache.protocol.messages import Request, build
from codedcache.protocol.reports import PlacementRequest, RoundOptions
from codedcache.schemes.registry import FAMILIES, Family, find_family
from codedcache.support.names import find_file, printable, quoted
from codedcache.support.text import decode_text
from codedcache_emulator.display.saving import can_write
from codedcache_emulator.lab.plugins import digest_of, is_plugin, load_plugin

_R = TypeVar("_R", bound=Request)


@dataclass(frozen=True)
class SchemeSpec:
    """A scheme as the options name it."""

    request: PlacementRequest
    plugins: Mapping[str, Family]
    scheme_option: str

    @property
    def users(self) -> int:
        return users_of(self.request)

    @property
    def digest(self) -> str:
        """Of a plug-in's source. Empty for any other scheme."""
        return digest_of(self.scheme_option) if self.plugins else ""

    def family(self) -> Family:
        return find_family(self.request.scheme, {**FAMILIES, **self.plugins})

    def make(self, catalogue: Catalogue) -> Scheme:
        return scheme_for(self.request, catalogue, {**FAMILIES, **self.plugins})

    def files(self, given: int | None) -> int:
        return usual_files(self.request, self.users) if given is None else given

    def demands(self, typed: str | None, catalogue: Catalogue, seed: int) -> list[int | None]:
        if typed is None and self.request.popularity is not None:
            return [*draw_demands(weights_for(self.request, catalogue), self.users, seed)]
        return parse_demands(typed, self.users, catalogue.names)

    def as_popular(self, memory: str) -> "SchemeSpec | None":
        """What people would run on the same caches, where there is a popularity to go by."""
        own = self.request
        if own.popularity is None or own.scheme == "popular" or own.access > 1:
            return None
        memory = memory if own.memory is None else str(own.memory)
        fields = {"users": self.users, "memory": memory, "popularity": own.popularity}
        return replace(self, request=build(PlacementRequest, scheme="popular", **fields))

    def mention_surprises(self, scheme: Scheme, files: int) -> None:
        for sentence in surprises(self.request, scheme, files, array_of(self.request)):
            print(printable(sentence), file=sys.stderr)


def scheme_spec(
    *,
    scheme: str | None = None,
    pda: str | Path | None = None,
    popularity: object = None,
    **typed: object,
) -> SchemeSpec:
    """From the fields of a `PlacementRequest`. A scheme, an array or weights may be in a file."""
    plugins = dict([load_plugin(scheme)]) if scheme and is_plugin(scheme) else {}
    request = _from_given(
        PlacementRequest,
        scheme=next(iter(plugins), scheme),
        pda=None if pda is None else pda_text(_read(Path(pda), "array")),
        popularity=read_popularity(popularity),
        **typed,
    )
    return SchemeSpec(request, plugins, scheme or request.scheme)


def read_popularity(given: object) -> object:
    if isinstance(given, Mapping):
        return {str(file): weight for file, weight in given.items()}
    if not isinstance(given, str | Path):
        return [*given] if isinstance(given, Iterable) else given
    if isinstance(given, str) and is_law(given):
        return f"zipf:{exponent:g}" if (exponent := exponent_of(given)) else "uniform"
    if not os.path.exists(given):
        raise InputError(
            f"The popularity {quoted(str(given))} is not uniform, zipf:S or a file of weights."
        )
    data = _read(Path(given), "file of weights")
    try:
        limits.require_between("Its size", len(data), 0, limits.MAX_REQUEST_BYTES)
        return read_weights(decode_text(data))
    except InputError as error:
        raise InputError(f"The weights in {given} cannot be read. {error}") from None


def _read(path: Path, what: str) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(limits.MAX_REQUEST_BYTES + 1)
    except OSError as error:
        raise InputError(f"The {what} {path} cannot be read: {error.strerror}.") from None


def round_options(**typed: str | float | None) -> RoundOptions:
    return _from_given(RoundOptions, **typed)


def _from_given(kind: type[_R], **typed: object) -> _R:
    """The server tells an option that was left out from one that was typed as its default."""
    return build(kind, **{name: one for name, one in typed.items() if one is not None})


def parse_demands(text: str | None, users: int, names: Mapping[str, int]) -> list[int | None]:
    """Items are parted by commas or, failing that, spaces. Digits are a number; ./7 is a name."""
    if text is None:
        return [*default_demands(users, len(names))]
    delimiter = "," if "," in text or users == 1 else " "
    line = " ".join(text.strip().splitlines())
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    items = [item if item in names else item.strip() for item in row]
    if len(items) != users:
        raise InputError(f"Give one demand for each of the {users} users, not {len(items)}.")
    demands = [None if item == "-" else _demand(item, names) for item in items]
    if not any(demands):
        raise InputError("At least one user must ask for a file.")
    return demands


def _demand(item: str, names: Mapping[str, int]) -> int:
    if item.isascii() and item.isdigit() and len(item) < 10 and 1 <= int(item) <= len(names):
        return int(item)
    return find_file(item.removeprefix("./"), names)


def token_source(token_file: Path | None) -> str | Path | None:
    """A token never comes as an argument, where anyone on the machine could read it."""
    return token_file or os.environ.get("CODEDCACHE_TOKEN") or None


def require_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {path} cannot be made: {error.strerror}.") from None


def require_plot(path: Path | None) -> None:
    """Checked first, so that a long run does not end in a refusal."""
    if path:
        if path.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"A plot's name must end in .png, .svg or .pdf, and {path} does not.")
        require_writable(path)


def require_writable(path: Path) -> None:
    require_folder(path.parent)
    if not can_write(path):
        why = "it is a folder" if path.is_dir() else "it or its folder is read-only"
        raise InputError(f"{path} cannot be written: {why}.")
