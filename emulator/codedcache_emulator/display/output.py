"""Standard output for programs to read, which a plug-in's `print` must not spoil."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TextIO

_reserved: list[TextIO] = []


@contextmanager
def reserved_for_results() -> Iterator[None]:
    """Whatever is not written to `results()` goes to standard error."""
    _reserved.append(sys.stdout)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _reserved.pop()


def results() -> TextIO:
    return _reserved[0] if _reserved else sys.stdout


def print_json(document: object) -> None:
    print(json.dumps(document, default=str), file=results(), flush=True)
