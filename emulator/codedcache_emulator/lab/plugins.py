"""Schemes written in Python. Only the command line loads code; an HTTP request never does."""

import hashlib
import importlib
import importlib.util
import re
import runpy
from pathlib import Path

from codedcache.errors import InputError
from codedcache.model.scheme import Scheme
from codedcache.schemes.registry import RESERVED, Family
from codedcache.support.names import quoted


def is_plugin(option: str) -> bool:
    return ":" in option or option.endswith(".py")


def digest_of(option: str) -> str:
    """Of the file that holds a plug-in. It starts with a letter, to stay text in a spreadsheet."""
    source = option.rpartition(":")[0]
    found = None if source.endswith(".py") else importlib.util.find_spec(source)
    path = Path((found and found.origin) or source)
    text = path.read_bytes().replace(b"\r\n", b"\n") if path.is_file() else option.encode()
    return "s" + hashlib.sha256(text).hexdigest()[:16]


def load_plugin(option: str) -> tuple[str, Family]:
    """The name and class for FILE.py:CLASS or MODULE:CLASS."""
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
    name = str(vars(found).get("name", ""))
    # The name goes into tables and plots, where = or $ would be taken for a formula.
    if not re.fullmatch(r"[^\W_][\w -]*", name) or name in RESERVED:
        raise InputError(f"{attribute} needs a `name` of its own, in letters, digits and hyphens.")
    return name, found
