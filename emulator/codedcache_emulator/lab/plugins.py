"""Schemes written in Python. Only a command or a program loads code; an HTTP request never does."""

import hashlib
import importlib
import importlib.util
import re
import runpy
from pathlib import Path
from types import CodeType

from codedcache.errors import InputError
from codedcache.model.scheme import Scheme
from codedcache.schemes.registry import RESERVED, Family
from codedcache.support.names import quoted

Source = str | type[Scheme]
_PLACES = ("__module__", "__firstlineno__")


def is_plugin(option: Source) -> bool:
    return not isinstance(option, str) or ":" in option or option.endswith(".py")


def digest_of(option: Source) -> str:
    """Of a plug-in's file or, for a class, its code. A letter keeps it text in a spreadsheet."""
    text = _file_of(option) if isinstance(option, str) else repr(_code_of(option)).encode()
    return "s" + hashlib.sha256(text).hexdigest()[:16]


def _code_of(thing: object) -> object:
    """All that a class does, and nothing of where it was typed. A notebook keeps no source."""
    if isinstance(thing, type):
        own = (one for one in thing.__mro__ if one.__module__ == thing.__module__)
        return [
            (name, _code_of(value))
            for one in own
            for name, value in vars(one).items()
            if name not in _PLACES
        ]
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_names, [*map(_code_of, thing.co_consts)]
    for inner in ("__code__", "__func__", "fget", "func"):
        if hasattr(thing, inner):
            return _code_of(getattr(thing, inner))
    return thing if isinstance(thing, int | float | str | tuple) else None


def _file_of(option: str) -> bytes:
    source = option.rpartition(":")[0]
    found = None if source.endswith(".py") else importlib.util.find_spec(source)
    path = Path((found and found.origin) or source)
    return path.read_bytes().replace(b"\r\n", b"\n") if path.is_file() else option.encode()


def load_plugin(option: Source) -> tuple[str, Family]:
    """The name and the class, for FILE.py:CLASS, MODULE:CLASS or a class itself."""
    found = _load(option) if isinstance(option, str) else option
    if not (isinstance(found, type) and issubclass(found, Scheme)):
        raise InputError("Give a scheme by its name, or as a subclass of codedcache.Scheme.")
    name = str(vars(found).get("name", ""))
    # The name goes into tables and plots, where = or $ would be taken for a formula.
    if not re.fullmatch(r"[^\W_][\w -]*", name) or name in RESERVED:
        raise InputError(
            f"{found.__name__} needs a `name` of its own, in letters, digits and hyphens."
        )
    return name, found


def _load(option: str) -> object:
    source, _, attribute = option.rpartition(":")
    if not source or not attribute.isidentifier():
        raise InputError(f"Name the class too, as in {quoted(option + ':MyScheme')}.")
    if source.endswith(".py") and not Path(source).is_file():
        raise InputError(f"There is no file {quoted(source)}.")
    try:
        if source.endswith(".py"):
            found = runpy.run_path(source).get(attribute)
        else:
            found = getattr(importlib.import_module(source), attribute, None)
    except Exception as error:
        raise InputError(
            f"{quoted(source)} cannot be loaded: {type(error).__name__}: {error}."
        ) from None
    if not (isinstance(found, type) and issubclass(found, Scheme)):
        raise InputError(
            f"{quoted(source)} has no subclass of codedcache.Scheme named {attribute}."
        )
    return found
