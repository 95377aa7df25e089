"""The arguments of the public functions, as a notebook may give them."""

import inspect
from collections.abc import Callable
from functools import wraps
from types import UnionType
from typing import Any, ParamSpec, TypeVar, get_args, get_origin

import numpy as np

from codedcache.errors import InputError

_P = ParamSpec("_P")
_R = TypeVar("_R")


def checking_arguments(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """numpy's values become Python's own, and one of the wrong type is an `InputError`."""
    parameters = inspect.signature(function).parameters

    @wraps(function)
    def checked(*given: _P.args, **named: _P.kwargs) -> _R:
        for name, value in named.items():
            if isinstance(value, np.generic | np.ndarray):
                named[name] = value = value.tolist()
            if name in parameters and not _fits(value, parameters[name].annotation):
                kind = type(value).__name__
                raise InputError(f"The option {name} cannot be given as {kind}: {value!r:.60}.")
        return function(*given, **named)

    return checked


def _fits(value: object, annotation: object) -> bool:
    if isinstance(kind := get_origin(annotation) or annotation, type):
        if kind is UnionType:
            return any(_fits(value, one) for one in get_args(annotation))
        return kind is Any or isinstance(value, (int, float) if kind is float else kind)
    return True
